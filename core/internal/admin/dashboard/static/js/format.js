// Formats numbers and times for display.

const whole = new Intl.NumberFormat("en");
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const abridged = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const none = "–";

export const count = (n) => whole.format(n);
export const compact = (n) => abridged.format(n);
export const rate = (n) => count(n < 10 ? Math.round(n * 10) / 10 : Math.round(n));
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

function scaled(n, units) {
  let unit = 0;
  for (; n >= 999.5 && unit < units.length - 1; unit++) n /= 1000;
  return `${threeDigits.format(n)} ${units[unit]}`;
}

export const bytes = (n) => scaled(n, ["B", "kB", "MB", "GB", "TB"]);
export const latency = (seconds) => scaled(seconds * 1e9, ["ns", "µs", "ms", "s"]);

const spans = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];

/** The two largest units of a time span, as in "3 h 20 min". */
export function duration(seconds) {
  const first = spans.findIndex(([, size]) => seconds >= size);
  if (first < 0) return "0 s";
  const parts = [];
  for (const [unit, size] of spans.slice(first, first + 2)) {
    if (seconds >= size) parts.push(`${Math.floor(seconds / size)} ${unit}`);
    seconds %= size;
  }
  return parts.join(" ");
}

const pad = (n, digits = 2) => String(n).padStart(digits, "0");

export function clock(time) {
  const t = new Date(time);
  return `${pad(t.getHours())}:${pad(t.getMinutes())}:${pad(t.getSeconds())}`;
}

export const preciseClock = (time) => `${clock(time)}.${pad(new Date(time).getMilliseconds(), 3)}`;

// Ages are computed with the broker's clock, which may differ from the browser's.
let skew = 0;

export function setBrokerTime(time) {
  const seen = Date.parse(time) - Date.now();
  skew = Math.abs(seen) > 3000 ? seen : 0;
}

const secondsSince = (time) => (Date.now() + skew - Date.parse(time)) / 1000;

export const age = (time) => duration(secondsSince(time));

/** Formats a local date and time, followed by its distance from now. */
export function moment(time) {
  const t = new Date(time);
  const seconds = secondsSince(time);
  const distance = seconds > -1 ? `${duration(seconds)} ago` : `in ${duration(-seconds)}`;
  return `${t.getFullYear()}-${pad(t.getMonth() + 1)}-${pad(t.getDate())} ${clock(t)} (${distance})`;
}
