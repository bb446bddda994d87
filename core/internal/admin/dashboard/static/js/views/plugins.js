import { perform } from "../action.js";
import { get, send } from "../api.js";
import { h } from "../dom.js";
import { count, latency, none } from "../format.js";
import { button, card, empty, heading, muted, notice, table, tally } from "../parts.js";
import { live } from "../poll.js";
import { code, text } from "../text.js";

const quantile = (name) => [name, (hook) => (hook.latency ? latency(hook.latency[name]) : muted(none)), name === "p50" ? "number extra" : "number"];

const columns = [
  ["Hook", (hook) => hook.name, "tight"],
  ["Calls", (hook) => tally(hook.calls), "number"],
  ["Denials", (hook) => tally(hook.denials, "warn"), "number"],
  ["Errors", (hook) => tally(hook.errors, "bad"), "number"],
  quantile("p50"),
  quantile("p99"),
];

function pluginCard({ name, hooks, counters }, index) {
  const own = Object.entries(counters ?? {});
  return h("div", { class: "plugin", "data-key": name },
    card([h("span", { class: "place" }, index + 1), code(name, 300)], null,
      table(columns, hooks ?? [], (hook) => hook.name),
      own.length > 0 && h("footer", { class: "counters" },
        muted("Counters"),
        own.map(([key, n]) => h("span", { "data-key": key }, code(key), " ", h("b", {}, count(n)))))));
}

function render({ plugins }) {
  if (plugins.length) return plugins.map(pluginCard);
  return h("div", { class: "card" }, empty("No plugins", "A password file, an ACL file and each plugin that the broker is started with appear here."));
}

function outcome({ problems, need_restart: keys }) {
  const list = (tone, title, items) =>
    items.length > 0 && notice(tone, h("strong", {}, title), h("ul", {}, items.map((item) => h("li", {}, text(item)))));
  return [
    problems.length === 0 && notice("good", "Reloaded the settings, certificates and plugins."),
    list("bad", "These could not be loaded, and stay as they were", problems),
    list("warn", "These settings take effect at the next start", keys),
  ];
}

export function pluginsView(signal) {
  const [result, list] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  const refresh = live(list, signal, 2000, (round) => get("plugins", {}, round), render);
  const reload = button("Reload", () => perform(reload, result, () => send("POST", "reload", {}).then(outcome).finally(refresh)));
  return [heading("Plugins", "In the order in which they are asked", reload), result, list];
}
