// The tree of retained topics, which loads a branch when it is opened.
import { get, Unreachable } from "../api.js";
import { h, patch } from "../dom.js";
import { button, empty, failure, icon, loading, muted } from "../parts.js";
import { preview } from "../payload.js";
import { poll } from "../poll.js";
import { code } from "../text.js";

const period = 5000;
const chevron = "M6 4l4 4-4 4";
const dot = "M7 8a1 1 0 1 0 2 0a1 1 0 1 0-2 0";
const bin = "M3 4.5h10M6.5 4.5v-2h3v2M4.5 4.5l.5 9h6l.5-9";

const newLevel = () => ({ pages: 1, due: true, entries: null, next: "" });
const name = (level) => (level ? code(level, 200) : muted("(empty)"));

/** With a filter, the top level is the list of the messages that match. */
async function loadPage(prefix, filter, from, signal) {
  if (!filter) return get("retained/tree", { prefix, from }, signal);
  const { messages, next } = await get("retained", { filter, from, max_payload: 128 }, signal);
  return { entries: messages.map((message) => ({ level: message.topic, message })), next };
}

export class Tree {
  element = h("div", { class: "tree" }, loading());
  /** The open levels, by prefix. */
  #levels = new Map([["", newLevel()]]);
  #filter;
  #selected;
  #handlers;
  #poll;

  /** handlers has select(topic) and deleteBranch(prefix). */
  constructor(signal, { topic, filter }, handlers) {
    this.#filter = filter;
    this.#handlers = handlers;
    this.#open(topic);
    this.#poll = poll(signal, period, {
      load: (round) => this.#load(round),
      show: () => this.#render(),
      fail: (error) => {
        if (!this.#levels.get("").entries || !(error instanceof Unreachable)) patch(this.element, failure(error));
      },
    });
  }

  /** Reloads all open levels. If topic is given, first opens the levels that lead to it. */
  refresh(topic) {
    if (topic) this.#open(topic);
    for (const level of this.#levels.values()) level.due = true;
    this.#poll();
  }

  setFilter(filter) {
    this.#filter = filter;
    this.#levels = new Map([["", newLevel()]]);
    this.refresh(this.#selected);
  }

  #open(topic) {
    this.#selected = topic;
    if (this.#filter) return;
    for (const { index } of topic.matchAll(/\//g)) {
      const prefix = topic.slice(0, index + 1);
      if (!this.#levels.has(prefix)) this.#levels.set(prefix, newLevel());
    }
  }

  // If the user is waiting for some levels, only those are loaded. Otherwise all open levels are reloaded.
  async #load(signal) {
    const open = [...this.#levels];
    const due = open.filter(([, level]) => level.due);
    for (const [prefix, level] of due.length ? due : open) {
      const entries = [];
      let next = "";
      for (let n = 0; n === 0 || (next && n < level.pages); n++) {
        const page = await loadPage(prefix, this.#filter, next, signal);
        entries.push(...page.entries);
        next = page.next;
      }
      signal.throwIfAborted();
      Object.assign(level, { entries, next, due: false });
    }
  }

  #toggle(prefix) {
    if (this.#levels.has(prefix)) {
      for (const open of this.#levels.keys()) if (open.startsWith(prefix)) this.#levels.delete(open);
    } else {
      this.#levels.set(prefix, newLevel());
      this.#poll();
    }
    this.#render();
  }

  #render() {
    const { entries, next } = this.#levels.get("");
    if (entries?.length !== 0 || next) patch(this.element, this.#level(""));
    else if (this.#filter) patch(this.element, empty("No retained message matches"));
    else patch(this.element, empty("No retained messages", "A message that is published with the retain flag is kept here."));
  }

  #level(prefix) {
    const level = this.#levels.get(prefix);
    if (!level.entries) return h("p", { class: "muted loading" }, "Loading…");
    const more = () => {
      Object.assign(level, { pages: level.pages + 1, due: true });
      this.#poll();
    };
    return h("ul", {},
      level.entries.map((entry) => (entry.message ? this.#leaf(entry) : this.#branch(entry))),
      level.next && h("li", {}, button("Show more", more, { class: "quiet more" })));
  }

  #branch({ level, prefix }) {
    const open = this.#levels.has(prefix);
    return h("li", { "data-key": prefix, class: "branch" },
      h("div", { class: "entry" },
        button([icon(chevron), name(level)], () => this.#toggle(prefix), { class: "node", "aria-expanded": String(open) }),
        button(icon(bin), () => this.#handlers.deleteBranch(prefix), { class: "quiet danger", "aria-label": "Delete this branch", title: "Delete this branch" })),
      open && this.#level(prefix));
  }

  #leaf({ level, message }) {
    const select = () => {
      this.#selected = message.topic;
      this.#render();
      this.#handlers.select(message.topic);
    };
    return h("li", { "data-key": message.topic, class: "entry" },
      button([icon(dot), name(level), preview(message)], select, { class: "node", "aria-current": String(message.topic === this.#selected) }));
  }
}
