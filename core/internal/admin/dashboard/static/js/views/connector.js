import { confirmThen } from "../action.js";
import { get, send } from "../api.js";
import { h } from "../dom.js";
import { bytes, count, moment, none, plural, rate } from "../format.js";
import { button, card, empty, facts, figures, heading, muted } from "../parts.js";
import { live } from "../poll.js";
import { href } from "../route.js";
import { code, text } from "../text.js";
import { connectorBadge, oldest } from "./connectors.js";
import { parkedList } from "./parked.js";

/** The client id of a connector's session is this prefix and its name. */
export const connectorPrefix = "$connector/";

const backlogFigures = (c) => figures([
  ["Backlog", count(c.backlog), `${bytes(c.backlog_bytes)} of ${bytes(c.max_backlog)}`],
  ["Oldest", oldest(c), "message in the backlog"],
  ["Rate", rate(c.rate), "messages delivered a second"],
  ["Parked", count(c.parked), `${bytes(c.parked_bytes)} on disk`],
]);

const settings = (c) => card("Settings", null, facts([
  ["Kind", c.kind && text(c.kind)],
  ["Target", c.target && code(c.target)],
  ["Filters", c.filters.length ? c.filters.map((filter) => h("div", {}, code(filter))) : muted(none)],
  ["Full backlog", c.backlog_full === "refuse" ? "Refuses new messages" : "Drops the oldest messages"],
  ["Node", c.node && code(c.node)],
]));

const activity = (c) => card("Activity", null, facts([
  ["In this state", c.since && `since ${moment(c.since)}`],
  ["Delivered", count(c.delivered)],
  ["Received", count(c.received)],
  ["Dropped", count(c.dropped)],
  ["Last error", c.last_error ? [h("div", {}, text(c.last_error.cause)), muted(moment(c.last_error.time))] : muted("None on record")],
]));

export function connectorView(signal, parameter) {
  const name = parameter("name");
  const content = h("div", { class: "stack" });
  const parked = parkedList(name, () => refresh());

  async function load(round) {
    const { connectors } = await get("connectors", {}, round);
    const connector = connectors.find((c) => c.name === name);
    return connector && [connector, await parked.load(connector, round)];
  }

  const deleteButton = (c) => button("Delete connector", () => confirmThen({
    verb: "Delete connector",
    subject: code(name),
    consequence: `Its backlog of ${plural(c.backlog, "message")} and its ${plural(c.parked, "parked message")} are lost for good.`,
  }, async () => {
    await send("DELETE", "connector", { name }).finally(refresh);
    location.hash = href("connectors");
    return "The connector was deleted.";
  }), { class: "danger" });

  function render(found) {
    if (!found) return [heading(code(name, 300)), h("div", { class: "card" }, empty("There is no such connector"))];
    const [c, page] = found;
    const stopped = c.state === "stopped";
    return [
      heading([code(name), " ", connectorBadge(c)], stopped && "It is not in the configuration, and keeps its messages until it is deleted.",
        h("a", { class: "button", href: href("trace", { client: connectorPrefix + name }) }, "Trace"),
        stopped && deleteButton(c)),
      backlogFigures(c),
      h("div", { class: "columns" }, settings(c), activity(c)),
      parked.render(c, page),
    ];
  }

  const refresh = live(content, signal, 2000, load, render);
  return [h("a", { class: "back", href: href("connectors") }, "← Connectors"), content];
}
