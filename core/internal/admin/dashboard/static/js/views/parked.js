// The card with a connector's parked messages.
import { confirmThen } from "../action.js";
import { get, send } from "../api.js";
import { h } from "../dom.js";
import { bytes, count, moment, plural } from "../format.js";
import { button, card, empty, failure, muted } from "../parts.js";
import { preview } from "../payload.js";
import { code, text } from "../text.js";

const pageSize = 25;
const payloadBytes = 256;

const retry = {
  verb: "Retry",
  done: "Retried",
  method: "POST",
  path: "connector/parked/retry",
  consequence: "A retried message goes to the end of the backlog. If the other side refuses it again, it is parked again.",
};
const drop = {
  verb: "Drop",
  done: "Dropped",
  method: "DELETE",
  path: "connector/parked",
  consequence: "A dropped message is lost for good.",
  style: "danger",
};

/**
 * Returns the two halves of the card: load fetches the current page, and render shows it. refresh
 * must make the view call both again.
 */
export function parkedList(name, refresh) {
  // The first number of each page that the user has turned to.
  const starts = [];

  // A failure is shown in the card, so that the rest of the view stays.
  async function load(connector, signal) {
    if (connector.parked === 0) {
      starts.length = 0;
      return { messages: [] };
    }
    const query = { name, from: starts.at(-1), limit: pageSize, max_payload: payloadBytes };
    return get("connector/parked", query, signal).catch((error) => ({ error }));
  }

  function changeButton({ verb, done, method, path, consequence, style }, number, subject) {
    const label = number === "all" ? `${verb} all` : verb;
    return button(label, () => confirmThen({ verb: label, subject: subject(), consequence }, async () => {
      const reply = await send(method, path, { name, number }).finally(refresh);
      return `${done} ${plural(reply.count, "parked message")}.`;
    }), { class: style });
  }

  const changeButtons = (number, subject) => h("div", { class: "row" }, [retry, drop].map((change) => changeButton(change, number, subject)));

  const entry = (m) => h("li", { "data-key": m.number },
    h("div", {},
      h("div", {}, muted(`#${m.number} `), code(m.topic, 300)),
      h("div", {}, text(m.cause)),
      m.size > 0 && preview(m),
      h("div", { class: "muted" }, `${moment(m.parked_at)} · ${bytes(m.size)}`, m.publisher && [" · from ", code(m.publisher, 80)])),
    changeButtons(m.number, () => [`#${m.number} `, code(m.topic, 300)]));

  const pageButton = (label, possible, turn) => button(label, () => {
    if (!possible) return;
    turn();
    refresh();
  }, { "aria-disabled": String(!possible) });

  function content(connector, { error, messages, next }) {
    if (error) return failure(error);
    if (connector.parked === 0) return empty("No parked messages", "A message that the other side refuses for good is kept here.");
    return [
      messages.length ? h("ul", { class: "parked" }, messages.map(entry)) : empty("No more parked messages"),
      (starts.length > 0 || next) && h("footer", { class: "pager parked-pages" },
        muted(`${messages.length} of ${count(connector.parked)} on this page`),
        h("div", { class: "row" },
          pageButton("Previous", starts.length > 0, () => starts.pop()),
          pageButton("Next", next, () => starts.at(-1) === next || starts.push(next)))),
    ];
  }

  const render = (connector, page) => card("Parked messages",
    connector.parked > 0 && changeButtons("all", () => [`${plural(connector.parked, "parked message")} of `, code(name)]),
    content(connector, page));

  return { load, render };
}
