// Shows text that comes from users so that every character is visible, and no character affects the
// text around it.
import { h } from "./dom.js";

// Matches control and format characters, unassigned code points, unusual spaces, and blank letters
// and marks. The two variation selectors that choose between a symbol and its emoji count as ordinary text.
const unseen = String.raw`(?![ \ufe0e\ufe0f])[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]`;
const inLine = new RegExp(`((?:${unseen})+|^ +|(?<! ) +$)`, "u");
const inBlock = new RegExp(`((?:(?![\\n\\t])${unseen})+)`, "u");

const short = new Map([["\n", "\\n"], ["\r", "\\r"], ["\t", "\\t"]]);

function escape(character) {
  const code = character.codePointAt(0);
  const [prefix, digits] = code < 0x80 ? ["\\x", 2] : code <= 0xffff ? ["\\u", 4] : ["\\U", 8];
  return short.get(character) ?? prefix + code.toString(16).padStart(digits, "0");
}

// An escape has its own style, which distinguishes it from the same characters in the text itself.
const reveal = (value, pattern) =>
  value.split(pattern).map((part, i) => (i % 2 ? h("span", { class: "escape" }, Array.from(part, escape).join("")) : part));

/** One line of a user's text, cut after limit characters. */
export function text(value, limit = 2000) {
  const part = value.length > limit ? value.slice(0, limit).replace(/[\ud800-\udbff]$/, "") + "…" : value;
  return h("bdi", { class: "text", dir: "ltr" }, reveal(part, inLine));
}

/** Like text, but styled as code, for a client id, a topic or an address. */
export const code = (value, limit) => h("code", {}, text(value, limit));

/** A user's text, with its line breaks and tabs preserved. */
export const block = (value) => h("bdi", { class: "text", dir: "ltr" }, reveal(value, inBlock));
