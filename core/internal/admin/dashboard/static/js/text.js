// Shows text that users chose, so that every character can be seen and none affects its neighbours.
import { h } from "./dom.js";

// Controls, formats, unassigned code points, odd spaces, and letters and marks that are blank.
// The two selectors that choose between a symbol and its emoji are ordinary text.
const unseen = String.raw`(?![ \ufe0e\ufe0f])[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]`;
const inLine = new RegExp(`((?:${unseen})+|^ +|(?<! ) +$)`, "u");
const inBlock = new RegExp(`((?:(?![\\n\\t])${unseen})+)`, "u");

const short = new Map([["\n", "\\n"], ["\r", "\\r"], ["\t", "\\t"]]);

function escape(character) {
  const code = character.codePointAt(0);
  const [prefix, digits] = code < 0x80 ? ["\\x", 2] : code <= 0xffff ? ["\\u", 4] : ["\\U", 8];
  return short.get(character) ?? prefix + code.toString(16).padStart(digits, "0");
}

// An escape has a style of its own, which tells it from the same letters typed out.
const reveal = (value, pattern) =>
  value.split(pattern).map((part, i) => (i % 2 ? h("span", { class: "escape" }, Array.from(part, escape).join("")) : part));

/** One line of a user's text, cut after limit characters. */
export function text(value, limit = 2000) {
  const part = value.length > limit ? value.slice(0, limit).replace(/[\ud800-\udbff]$/, "") + "…" : value;
  return h("bdi", { class: "text", dir: "ltr" }, reveal(part, inLine));
}

/** As text, for an id, a topic or an address. */
export const code = (value, limit) => h("code", {}, text(value, limit));

/** A user's text with its lines and tabs. */
export const block = (value) => h("bdi", { class: "text", dir: "ltr" }, reveal(value, inBlock));
