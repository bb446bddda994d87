// The list of a trace's events. However fast events arrive, it keeps only the latest, and redraws
// at a limited rate.
import { h } from "../dom.js";
import { preciseClock } from "../format.js";
import { badge, muted } from "../parts.js";
import { preview } from "../payload.js";
import { href } from "../route.js";
import { code, text } from "../text.js";

export const maxEvents = 500;
const redrawPause = 200;

const tones = new Map(Object.entries({
  good: ["delivered", "acknowledged"],
  info: ["received", "routed"],
  special: ["transformed", "queued"],
  warn: ["skipped", "throttled", "disconnected", "ended", "lost"],
  bad: ["refused", "shed", "dropped", "parked"],
}).flatMap(([tone, steps]) => steps.map((step) => [step, tone])));

const flags = (e) => [e.qos !== undefined && `QoS ${e.qos}`, e.retain && "retain", e.packet_id && `id ${e.packet_id}`].filter(Boolean).join(" · ");

const cell = (kind, ...content) => h("div", { role: "cell", class: kind }, content);

const row = (e) => h("div", { role: "row", class: "event" },
  cell("when", preciseClock(e.time)),
  cell("step", badge(tones.get(e.step) ?? "plain", e.step)),
  cell("who", e.client ? h("a", { href: href("client", { id: e.client }) }, code(e.client, 80)) : e.group && code(e.group, 80)),
  cell("topic", e.topic && code(e.topic, 200)),
  cell("detail",
    flags(e) && muted(flags(e)),
    e.detail && text(e.detail),
    e.plugin && muted("by ", code(e.plugin, 80)),
    e.incident && muted(code(e.incident)),
    e.message?.size > 0 && preview(e.message)));

export class EventList {
  total = 0;
  paused = false;
  /** The lines that are not shown yet. A line is parsed only when it is shown. */
  #waiting = [];
  #timer = null;
  #changed;
  #rows = h("div", { role: "rowgroup" });
  // The scroller is laid out from the bottom, so it shows the newest event unless the user has scrolled up.
  #scroller = h("div", { class: "events", tabindex: 0 }, this.#rows);
  element = h("div", { role: "table", "aria-label": "Events" },
    h("div", { role: "row", class: "event titles" },
      ["Time", "Step", "Client", "Topic", "Detail"].map((title) => h("div", { role: "columnheader" }, title))),
    this.#scroller);

  /** changed is called after each redraw. */
  constructor(changed) {
    this.#changed = changed;
  }

  add(lines) {
    this.total += lines.length;
    this.#waiting = this.#waiting.concat(lines).slice(-maxEvents);
    this.#schedule();
  }

  setPaused(paused) {
    this.paused = paused;
    if (!paused) this.#scroller.scrollTop = 0;
    this.#schedule();
  }

  clear() {
    this.total = 0;
    this.#waiting = [];
    this.#rows.replaceChildren();
  }

  // The browser runs no animation frames for a hidden tab, so a hidden tab does not redraw.
  #schedule() {
    this.#timer ??= setTimeout(() => requestAnimationFrame(() => this.#draw()), redrawPause);
  }

  #draw() {
    this.#timer = null;
    if (!this.paused) {
      this.#rows.append(...this.#waiting.splice(0).map((line) => row(JSON.parse(line))));
      for (let excess = this.#rows.childElementCount - maxEvents; excess > 0; excess--) this.#rows.firstChild.remove();
    }
    this.#changed();
  }
}
