import { confirmThen } from "../action.js";
import { find, send } from "../api.js";
import { h } from "../dom.js";
import { bytes, count, duration, moment, none } from "../format.js";
import { button, card, countTable, empty, facts, figures, heading, muted, table } from "../parts.js";
import { live } from "../poll.js";
import { href } from "../route.js";
import { code, text } from "../text.js";
import { stateBadge } from "./clients.js";
import { connectorPrefix } from "./connector.js";

const never = 0xffffffff;
const maxSubscriptions = 500;

const queueFigures = (c) => figures([
  ["Queued", count(c.queued), `${bytes(c.backlog_bytes)} on disk`],
  ["In flight", count(c.inflight), c.receive_maximum > 0 && `of ${count(c.receive_maximum)} allowed`],
  ["Output", bytes(c.output_bytes), "on its way to the socket"],
  ["Dropped", count(c.dropped), "since the broker's start"],
]);

function lifetime(c) {
  if (!c.persistent) return "Clean: it ends with the connection";
  return c.session_expiry === never ? "Persistent: it never expires" : `Persistent: kept for ${duration(c.session_expiry)} offline`;
}

const session = (c) => card("Session", null, facts([
  ["User", c.username ? code(c.username) : muted(none)],
  ["Certificate", c.certificate && code(c.certificate)],
  ["Kind", lifetime(c)],
  ["Expires", c.expires_at && moment(c.expires_at)],
  ["Connected", c.connected_at && moment(c.connected_at)],
  ["Address", c.address && code(c.address)],
  ["Node", c.node && code(c.node)],
  ["Listener", c.listener && code(c.listener)],
  ["Protocol", c.protocol && `MQTT ${c.protocol}`],
  ["Keep alive", c.state === "connected" && (c.keep_alive ? duration(c.keep_alive) : "Off")],
  ["Will topic", c.will_topic && code(c.will_topic)],
]));

const causeAndTime = (d) => (d ? [h("div", {}, text(d.cause)), muted(moment(d.time))] : muted("None on record"));

const historyCard = (c) => card("History", null, facts([
  ["Last disconnect", causeAndTime(c.last_disconnect)],
  ["Last refusal", causeAndTime(c.last_refusal)],
  ["Last session ended", c.last_session_end && causeAndTime(c.last_session_end)],
]));

const drops = (c) => Object.keys(c.drops).length > 0 &&
  card("Not sent", muted("since the broker's start"), countTable("Cause", Object.entries(c.drops)));

const options = (s) => [
  s.no_local && "No Local",
  s.retain_as_published && "Retain As Published",
  s.id && `identifier ${s.id}`,
  s.group_queued && `${count(s.group_queued)} queued in the group`,
].filter(Boolean).join(", ");

function subscriptions({ subscriptions: all }) {
  const columns = [["Filter", (s) => code(s.filter), "name"], ["QoS", (s) => s.qos], ["Options", (s) => options(s) || muted(none)]];
  const note = all.length > maxSubscriptions ? `the first ${maxSubscriptions} of ${count(all.length)}` : count(all.length);
  return card("Subscriptions", muted(note),
    all.length ? table(columns, all.slice(0, maxSubscriptions), (s) => s.filter) : empty("No subscriptions", "No message is routed to this client."));
}

function details(c) {
  if (!c) return h("div", { class: "card" }, empty("This client id is unknown", "It has no session, and has not been seen lately. A trace shows what happens when it next connects."));
  if (c.state === "gone") return [historyCard(c), drops(c)];
  return [queueFigures(c), h("div", { class: "columns" }, session(c), h("div", { class: "stack" }, historyCard(c), drops(c))), subscriptions(c)];
}

export function clientView(signal, parameter) {
  const id = parameter("id");
  const content = h("div", { class: "stack" });

  const action = (verb, consequence, method, path, result) => button(verb, () =>
    confirmThen({ verb, subject: code(id, 300), consequence }, async () => {
      await send(method, path, { id }).finally(refresh);
      return result;
    }), { class: "danger", "data-key": verb });

  const render = (c) => [
    heading([code(id), " ", c && stateBadge(c)], c?.state === "gone" && "It has no session, but the broker remembers how it left.",
      id.startsWith(connectorPrefix) && h("a", { class: "button", href: href("connector", { name: id.slice(connectorPrefix.length) }) }, "Connector"),
      h("a", { class: "button", href: href("trace", { client: id }) }, "Trace"),
      c?.state === "connected" &&
        action("Kick client", "Its connection is closed and its will is published. It may connect again.", "POST", "client/kick", "The client was kicked."),
      c && c.state !== "gone" &&
        action("Delete session", "Its connection is closed, and its subscriptions and queued messages are lost for good.", "DELETE", "client", "The session was deleted.")),
    details(c),
  ];

  const refresh = live(content, signal, 1000, (round) => find("client", { id }, round), render);
  return [h("a", { class: "back", href: href("clients") }, "← Clients"), content];
}
