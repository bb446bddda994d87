// A live chart with a legend, and a read-out of the values at the pointer. The arrow keys also move
// the read-out.
import { h, patch, svg } from "./dom.js";
import { clock, none } from "./format.js";
import { card, muted } from "./parts.js";
import { axes, curve, gap, scales } from "./plot.js";

/**
 * A chart. Its spec has: title; note, which names the unit; series, a list of {name, colour,
 * read(sample)}; axis, a function from plot.js; format and tick, which format a value for the
 * legend and for the axis; and blank, the text to show if there are no values.
 */
export class Chart {
  #spec;
  #data = null;
  #scales = null;
  #size = null;
  /** The time that the arrow keys have selected for the read-out, or null. */
  #cursor = null;
  #pointer = null;
  #legend = h("div", { class: "legend" });
  #canvas = svg("svg", { "aria-hidden": "true" });
  #readout = h("div", { class: "readout", hidden: true });

  constructor(spec, signal) {
    this.#spec = spec;
    const plot = h("div", {
      class: "plot", tabindex: 0, role: "group", "aria-label": `${spec.title}: the arrow keys read out values`,
      onpointermove: (event) => this.#point(event.clientX - plot.getBoundingClientRect().left),
      onpointerleave: () => this.#point(null),
      onblur: () => this.#point(null),
      onkeydown: (event) => this.#step(event),
    }, this.#canvas, this.#readout);
    this.element = card(spec.title, muted(spec.note), this.#legend, plot);
    const observer = new ResizeObserver(([{ contentRect }]) => {
      this.#size = contentRect;
      this.#draw();
    });
    observer.observe(plot);
    signal.addEventListener("abort", () => observer.disconnect());
  }

  /** data has the samples, and the times from and to. */
  show(data) {
    this.#data = data;
    patch(this.#legend, this.#values(data.samples.at(-1)));
    this.#draw();
  }

  #point(x) {
    this.#pointer = x;
    this.#cursor = null;
    this.#draw();
  }

  #step(event) {
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!direction || !this.#data) return;
    event.preventDefault();
    const { from, to } = this.#data;
    this.#pointer = null;
    this.#cursor = Math.min(to, Math.max(from, (this.#cursor ?? to) + direction * (event.shiftKey ? 10_000 : 1000)));
    this.#draw();
  }

  #values(sample) {
    const { series, format } = this.#spec;
    return series.map(({ name, colour, read }) => {
      const value = sample && read(sample);
      return h("span", { class: `key ${colour}` }, muted(name), h("b", {}, value === undefined ? none : format(value)));
    });
  }

  #sampleAtCursor() {
    const time = this.#pointer === null ? this.#cursor : this.#scales.timeAt(this.#pointer);
    if (time === null) return undefined;
    const distance = (sample) => Math.abs(sample.at - time);
    return this.#data.samples.filter((sample) => distance(sample) < gap).sort((a, b) => distance(a) - distance(b))[0];
  }

  #draw() {
    const [spec, data] = [this.#spec, this.#data];
    if (!data || !this.#size?.width) return;
    const { x, left, right, top, bottom } = (this.#scales = scales(spec, data, this.#size.width, this.#size.height));
    const sample = this.#sampleAtCursor();
    const blank = data.samples.every((each) => spec.series[0].read(each) === undefined);
    patch(this.#canvas,
      axes(spec, data, this.#scales),
      spec.series.map((series) => curve(series, data, this.#scales)),
      blank && svg("text", { x: (left + right) / 2, y: top + (bottom - top) * 0.3, "text-anchor": "middle" }, spec.blank),
      sample && this.#marks(sample));
    this.#readout.hidden = !sample;
    if (!sample) return;
    patch(this.#readout, h("b", {}, clock(sample.at)), this.#values(sample));
    this.#readout.classList.toggle("before", x(sample.at) > this.#size.width / 2);
    this.#readout.style.left = `${x(sample.at)}px`;
  }

  #marks(sample) {
    const { x, y, top, bottom } = this.#scales;
    return svg("g", { class: "cursor" },
      svg("path", { d: `M${x(sample.at)} ${top}V${bottom}` }),
      this.#spec.series.map(({ colour, read }) =>
        read(sample) !== undefined && svg("circle", { class: colour, cx: x(sample.at), cy: y(read(sample)), r: 3.5 })));
  }
}
