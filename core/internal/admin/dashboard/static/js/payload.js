// Formats a payload from the admin API for display.
import { h } from "./dom.js";
import { block, text } from "./text.js";

const isBinary = (message) => message.encoding === "base64";

const bytesOf = (message) =>
  isBinary(message) ? Array.from(atob(message.payload), (c) => c.charCodeAt(0)) : Array.from(new TextEncoder().encode(message.payload));

const hex = (bytes) => bytes.map((byte) => byte.toString(16).padStart(2, "0")).join(" ");

function hexDump(bytes) {
  const lines = [];
  for (let at = 0; at < bytes.length; at += 16) {
    const row = bytes.slice(at, at + 16);
    const letters = row.map((byte) => (byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : "·")).join("");
    lines.push(`${at.toString(16).padStart(4, "0")}  ${hex(row).padEnd(47)}  ${letters}`);
  }
  return lines.join("\n");
}

function isJSON(source) {
  try {
    return /^\s*[[{]/.test(source) && Boolean(JSON.parse(source));
  } catch {
    return false;
  }
}

// Indents JSON by changing only its white space. Parsing and printing it would round long numbers
// and drop repeated keys.
function indent(json) {
  const deepest = 20;
  let depth = 0;
  const newline = () => "\n" + "  ".repeat(Math.min(depth, deepest));
  return json.replace(/"(?:[^"\\]|\\.)*"|[[{]\s*[\]}]|[[\]{},:]|\s+/g, (token) => {
    switch (token) {
      case "[":
      case "{":
        depth++;
        return token + newline();
      case "]":
      case "}":
        depth--;
        return newline() + token;
      case ",":
        return token + newline();
      case ":":
        return ": ";
      default:
        return token.startsWith('"') ? token : token.replace(/\s+/, "");
    }
  });
}

/** The formats that suit a message, the best first. */
export function formatsOf(message) {
  if (isBinary(message)) return ["Hex"];
  return !message.truncated && isJSON(message.payload) ? ["JSON", "Text", "Hex"] : ["Text", "Hex"];
}

export function formatted(message, format) {
  if (format === "Hex") return h("pre", { class: "payload hex", tabindex: 0 }, hexDump(bytesOf(message)));
  return h("pre", { class: "payload", tabindex: 0 }, block(format === "JSON" ? indent(message.payload) : message.payload));
}

/** The start of a payload, on one line. */
export function preview(message) {
  const more = message.truncated ? "…" : "";
  return h("code", { class: "preview" }, isBinary(message)
    ? h("span", { class: "escape" }, hex(bytesOf(message).slice(0, 16)), message.size > 16 && " …")
    : text(message.payload + more));
}
