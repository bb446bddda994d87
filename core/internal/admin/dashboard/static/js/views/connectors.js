import { get } from "../api.js";
import { h } from "../dom.js";
import { age, duration, none, rate } from "../format.js";
import { badge, empty, heading, muted, table, tally } from "../parts.js";
import { live } from "../poll.js";
import { href } from "../route.js";
import { code, text } from "../text.js";

const tones = new Map([["up", "good"], ["starting", "warn"], ["down", "bad"], ["stopped", "plain"]]);

export const connectorBadge = ({ state }) => badge(tones.get(state) ?? "plain", state);

export const oldest = (c) => (c.backlog ? duration(c.oldest_seconds) : muted(none));

const lastError = ({ last_error: e }) => (e ? [muted(`${age(e.time)} ago: `), text(e.cause, 120)] : muted(none));

const columns = (inCluster) => [
  ["Name", (c) => h("a", { href: href("connector", { name: c.name }) }, code(c.name))],
  ["Kind", (c) => (c.kind ? text(c.kind, 40) : muted(none)), "extra tight"],
  ["State", connectorBadge],
  inCluster && ["Node", (c) => code(c.node ?? none), "extra tight"],
  ["Backlog", (c) => tally(c.backlog), "number"],
  ["Oldest", oldest, "extra number"],
  ["Rate", (c) => `${rate(c.rate)}/s`, "extra number"],
  ["Parked", (c) => tally(c.parked, "warn"), "number"],
  ["Last error", lastError, "extra cause"],
].filter(Boolean);

function render({ connectors }) {
  if (connectors.length) return table(columns(connectors[0].node), connectors, (c) => c.name);
  return empty("No connectors", "Add a [[bridge]] or a [[sink]] to the config file, and reload.");
}

export function connectorsView(signal) {
  const list = h("div", { class: "card connectors" });
  live(list, signal, 2000, (round) => get("connectors", {}, round), render);
  return [heading("Connectors", "Bridges to other brokers, and sinks"), list];
}
