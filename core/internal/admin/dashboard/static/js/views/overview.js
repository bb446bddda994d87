import { get, Unreachable } from "../api.js";
import { Chart } from "../chart.js";
import { h, patch } from "../dom.js";
import { age, bytes, compact, count, latency, plural, rate } from "../format.js";
import { badge, card, choices, countTable, empty, failure, figures, heading, loading, muted, table } from "../parts.js";
import { linear, logarithmic } from "../plot.js";
import { poll } from "../poll.js";
import { remember } from "../route.js";
import { code, text } from "../text.js";

const ranges = [["1", "1 min"], ["5", "5 min"], ["10", "10 min"]];
const longestRange = 600_000;

const series = (name, colour, key) => ({ name, colour, read: (sample) => sample[key] });
const counts = (title, note, ...list) => ({ title, note, series: list, axis: linear, format: rate, tick: compact });
const latencies = (title, note, key, blank) => ({
  title, note, blank, axis: logarithmic, format: latency, tick: latency,
  series: [["p50", "blue"], ["p99", "amber"]].map(([name, colour]) => ({ name, colour, read: (sample) => sample[key]?.[name] })),
});

const chartSpecs = [
  counts("Connections", "clients", series("Open", "blue", "connections"), series("New per second", "green", "connects")),
  counts("Messages", "per second", series("Received", "blue", "messages_received"), series("Sent", "green", "messages_sent")),
  counts("Drops", "messages per second", series("Dropped", "red", "messages_dropped")),
  latencies("Delivery latency", "read to write, log scale", "delivery", "Nothing was delivered"),
  latencies("Commit latency", "with fsync, log scale", "commit", "Nothing was stored"),
  counts("Backlog", "messages on disk", series("Queued", "violet", "queued")),
];

const keyFigures = ({ counts: c, now }) => figures([
  ["Connections", count(c.connections), `peak ${count(c.peak_connections)}`],
  ["Sessions", count(c.sessions), plural(c.subscriptions, "subscription")],
  ["Received", [rate(now.messages_received), h("small", {}, " /s")], `${bytes(now.bytes_received)}/s · ${compact(c.messages_received)} in all`],
  ["Sent", [rate(now.messages_sent), h("small", {}, " /s")], `${bytes(now.bytes_sent)}/s · ${compact(c.messages_sent)} in all`],
  ["Dropped", count(c.messages_dropped), "since the start"],
  ["Retained", count(c.retained), "messages"],
]);

function listeners(status) {
  const columns = [["Address", (l) => code(l.address)], ["Connections", (l) => count(l.connections), "number"]];
  return card("Listeners", null, status.listeners?.length ? table(columns, status.listeners, (l) => l.address) : empty("No listeners"));
}

const memberTones = new Map([["serving", "good"], ["joining", "warn"], ["silent", "warn"], ["away", "bad"]]);

function members({ cluster }) {
  if (!cluster) return null;
  const name = (m) => [code(m.name), m.name === cluster.node && muted(" this node")];
  const columns = [["Node", name], ["State", (m) => badge(memberTones.get(m.state), m.state)], ["Lag", (m) => count(m.lag), "number"]];
  const copies = cluster.copies.map((c, i) => [i ? ", " : " on ", text(c.server), !c.current && [" ", badge("warn", "behind")]]);
  const note = muted(cluster.leader ? ["led by ", text(cluster.leader)] : "no leader", ` · journal ${bytes(cluster.journal_bytes)}`, copies);
  return card("Cluster", note, table(columns, cluster.members, (m) => m.name));
}

function incidents(status) {
  const seen = Object.entries(status.counts.incidents).filter(([, n]) => n > 0);
  return card("Incidents", muted("since the start"),
    seen.length ? countTable("Kind", seen) : empty("No incidents", "Refusals, drops and forced disconnections are counted here."));
}

const summary = (status) => [
  "Version ", text(status.version || "unknown"),
  [`up ${age(status.started)}`, `heap ${bytes(status.heap_bytes)}`, `disk ${bytes(status.counts.disk_bytes)}`]
    .map((part) => [" · ", h("span", { class: "tight" }, part)]),
];

export function overview(signal, parameter) {
  let range = ranges.find(([value]) => value === parameter("minutes"))?.[0];
  let samples = [];
  const charts = chartSpecs.map((spec) => new Chart(spec, signal));
  const [head, top, bottom] = [h("div"), h("div", {}, loading()), h("div", { class: "columns" })];
  const grid = h("div", { class: "charts", hidden: true }, charts.map((chart) => chart.element));

  async function load(round) {
    const status = await get("status", {}, round);
    const last = samples.at(-1);
    const clockWentBack = last?.at > Date.parse(status.now.time);
    const history = await get("history", { since: !clockWentBack && last?.time }, round);
    return { status, fresh: history.samples.map((sample) => ({ ...sample, at: Date.parse(sample.time) })) };
  }

  function show({ status, fresh }) {
    if (fresh.length) {
      const [first, last] = [fresh[0].at, fresh.at(-1).at];
      samples = samples.filter(({ at }) => at < first && at >= last - longestRange).concat(fresh);
    }
    range ??= samples.length < 60 ? "1" : "5";
    const choose = (value) => {
      remember({ minutes: (range = value) });
      show({ status, fresh: [] });
    };
    patch(head, heading("Overview", summary(status), choices("Time range", ranges, range, choose)));
    patch(top, keyFigures({ ...status, now: samples.at(-1) }));
    patch(bottom, members(status), listeners(status), incidents(status));
    grid.hidden = false;
    const to = samples.at(-1).at;
    const from = to - range * 60_000;
    const data = { samples: samples.filter(({ at }) => at >= from), from, to };
    for (const chart of charts) chart.show(data);
  }

  function fail(error) {
    if (grid.hidden || !(error instanceof Unreachable)) patch(top, failure(error));
  }

  patch(head, heading("Overview"));
  poll(signal, 1000, { load, show, fail });
  return [head, top, grid, bottom];
}
