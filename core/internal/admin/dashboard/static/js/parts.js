// The pieces that views are made of. A tone is "good", "warn", "bad", "info", "special" or "plain".
import { h, svg } from "./dom.js";
import { count } from "./format.js";
import { code, text } from "./text.js";

export const heading = (title, note, ...actions) =>
  h("div", { class: "heading" },
    h("div", {}, h("h1", {}, title), note && h("p", { class: "muted" }, note)),
    h("div", { class: "row" }, actions));

export const card = (title, aside, ...content) =>
  h("section", { class: "card" }, h("header", {}, h("h2", {}, title), aside), content);

export const badge = (tone, label) => h("span", { class: `badge ${tone}` }, label);

export const muted = (...content) => h("span", { class: "muted" }, content);

export const button = (label, onclick, attributes) => h("button", { type: "button", onclick, ...attributes }, label);

export const icon = (path) => svg("svg", { class: "icon", viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d: path }));

export const field = (label, control) => h("label", { class: "field" }, h("span", {}, label), control);

/** A text input for a client id or a topic, with the browser's corrections turned off. */
export const input = (attributes) =>
  h("input", { type: "text", autocomplete: "off", autocapitalize: "off", autocorrect: "off", spellcheck: "false", ...attributes });

/** A group of buttons, of which one is selected. options is a list of [value, label]. */
export const choices = (name, options, chosen, choose) =>
  h("div", { class: "choices", role: "group", "aria-label": name },
    options.map(([value, label]) => button(label, () => choose(value), { value, "aria-pressed": String(value === chosen) })));

export const notice = (tone, ...content) => h("div", { class: `notice ${tone}`, role: tone === "bad" ? "alert" : "status" }, content);

export const failure = (error) => notice("bad", text(error.message));

export const empty = (title, hint) => h("div", { class: "empty" }, h("strong", {}, title), hint && h("p", {}, hint));

export const loading = () => h("div", { class: "empty loading", role: "status" }, "Loading…");

/** A row of key figures. list holds entries of [label, value, note]. */
export const figures = (list) =>
  h("dl", { class: "figures" }, list.map(([label, value, note]) =>
    h("div", {}, h("dt", {}, label), h("dd", { class: "figure" }, value), h("dd", { class: "muted" }, note))));

/** A list of facts. list holds entries of [label, value]. Entries without a value are omitted. */
export const facts = (list) =>
  h("dl", { class: "facts" }, list.map(([label, value]) => value && h("div", { "data-key": label }, h("dt", {}, label), h("dd", {}, value))));

/** A count that is highlighted in a tone, unless it is zero. */
export const tally = (n, tone = "") => h("span", { class: n ? `tally ${tone}` : "muted" }, count(n));

/**
 * A table. columns is a list of [title, cell, class]. The class "number" aligns a column right, and
 * "extra" shows it only on wide screens.
 */
export const table = (columns, rows, key) =>
  h("div", { class: "scroll" }, h("table", {},
    h("thead", {}, h("tr", {}, columns.map(([title, , kind]) => h("th", { scope: "col", class: kind }, title)))),
    h("tbody", {}, rows.map((row) =>
      h("tr", { "data-key": key(row) }, columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row))))))));

/** A table of names and counts. entries is a list of [name, count]. */
export const countTable = (title, entries) =>
  table([[title, ([name]) => code(name)], ["Count", ([, n]) => count(n), "number"]], entries, ([name]) => name);
