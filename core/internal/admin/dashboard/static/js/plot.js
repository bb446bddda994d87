// Draws series of samples on axes. A sample's time, in ms, is in its field "at".
import { svg } from "./dom.js";
import { clock } from "./format.js";

const margin = { top: 10, right: 14, bottom: 24, left: 58 };

/** Samples are a second apart. Two samples that are more than gap ms apart are not joined by a line. */
export const gap = 2500;

// An axis function takes the values to plot. It returns round ticks, and share(value), the fraction
// of the axis's height at which a value lies.

export function linear(values) {
  const most = Math.max(2, ...values);
  const rough = Math.max(most / 4, 1);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => size >= rough);
  const ticks = Array.from({ length: Math.ceil(most / step) + 1 }, (_, i) => i * step);
  return { ticks, share: (value) => value / ticks.at(-1) };
}

/** An axis for durations in seconds. A median and a 99th percentile are often several powers of ten apart. */
export function logarithmic(values) {
  const exponent = (value) => Math.log10(Math.max(value, 1e-6));
  const exponents = values.length ? values.map(exponent) : [-4, -2];
  const low = Math.floor(Math.min(...exponents));
  const span = Math.max(Math.ceil(Math.max(...exponents)) - low, 2);
  const ticks = Array.from({ length: span + 1 }, (_, i) => 10 ** (low + i));
  return { ticks, share: (value) => (exponent(value) - low) / span };
}

function timeTicks(from, to, room) {
  const step = 1000 * ([10, 15, 30, 60, 120].find((seconds) => (to - from) / (seconds * 1000) <= room) ?? 300);
  const ticks = [];
  for (let at = Math.ceil(from / step) * step; at <= to; at += step) {
    ticks.push([at, step < 60_000 ? clock(at) : clock(at).slice(0, 5)]);
  }
  return ticks;
}

/** Splits a series at its gaps. Returns a list of [time, value] for each part. */
function stretches(samples, read) {
  const all = [];
  let last = -Infinity;
  for (const sample of samples) {
    const value = read(sample);
    if (value === undefined) {
      last = -Infinity;
      continue;
    }
    if (sample.at - last > gap) all.push([]);
    all.at(-1).push([sample.at, value]);
    last = sample.at;
  }
  return all;
}

/** Maps times and values to the pixels of a plot, and pixels back to times. */
export function scales({ series, axis }, { samples, from, to }, width, height) {
  const { ticks, share } = axis(series.flatMap(({ read }) => samples.flatMap((sample) => read(sample) ?? [])));
  const [left, right, top, bottom] = [margin.left, width - margin.right, margin.top, height - margin.bottom];
  return {
    ticks, left, right, top, bottom,
    x: (at) => left + ((at - from) / (to - from)) * (right - left),
    y: (value) => bottom - share(value) * (bottom - top),
    timeAt: (x) => from + ((x - left) / (right - left)) * (to - from),
  };
}

export function axes({ tick }, { from, to }, { ticks, left, right, bottom, x, y }) {
  return svg("g", { class: "axes" },
    ticks.map((value) => [
      svg("path", { d: `M${left} ${Math.round(y(value)) + 0.5}H${right}` }),
      svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, tick(value)),
    ]),
    timeTicks(from, to, (right - left) / 64).filter(([at]) => x(at) < right - 12).map(([at, label]) => [
      svg("path", { d: `M${Math.round(x(at)) + 0.5} ${bottom}v5` }),
      svg("text", { x: x(at), y: bottom + 18, "text-anchor": "middle" }, label),
    ]));
}

export function curve({ read, colour }, { samples }, { x, y, bottom }) {
  let line = "";
  let area = "";
  for (const stretch of stretches(samples, read)) {
    const path = "M" + stretch.map(([at, value]) => `${x(at).toFixed(1)} ${y(value).toFixed(1)}`).join("L");
    line += `${path}h0.1`; // h0.1 makes a single sample visible as a dot
    area += `${path}V${bottom}H${x(stretch[0][0]).toFixed(1)}Z`;
  }
  return svg("g", { class: colour }, svg("path", { class: "area", d: area }), svg("path", { class: "line", d: line }));
}
