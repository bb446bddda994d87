import { stream, Unreachable } from "../api.js";
import { h, patch } from "../dom.js";
import { plural } from "../format.js";
import { badge, button, empty, failure, field, heading, input, muted, notice } from "../parts.js";
import { remember } from "../route.js";
import { EventList, maxEvents } from "./events.js";

const retryPause = 2000;

/**
 * A text input that keeps its initial value until the user edits it. An input element itself would
 * drop line breaks, which a client id may contain.
 */
function box(name, value, placeholder) {
  const element = input({ name, value, placeholder });
  element.oninput = () => (value = element.value);
  return { element, value: () => value };
}

/**
 * Streams a trace until signal aborts or the broker refuses the request. If the stream breaks,
 * calls broken and reconnects.
 */
async function follow(query, signal, take, broken) {
  while (!signal.aborted) {
    await stream("trace", query, signal, take).catch((error) => {
      if (!(error instanceof Unreachable)) throw error;
    });
    if (signal.aborted) return;
    broken();
    await new Promise((resolve) => setTimeout(resolve, retryPause));
  }
}

export function traceView(signal, parameter) {
  const client = box("client", parameter("client"), "The whole id");
  const filter = box("filter", parameter("filter"), "plant/+/temperature");
  const [problem, controls] = [h("div"), h("header")];
  const hint = empty("No events", "Name a client, a topic filter, or both to see what becomes of those topics' messages for that client.");
  const list = new EventList(render);
  let running = null;
  let connected = false;

  function state() {
    if (!running) return badge("plain", "Stopped");
    if (!connected) return badge("warn", "Connecting");
    return list.paused ? badge("warn", "Paused") : badge("good", "Live");
  }

  function render() {
    const control = (label, possible, action) => button(label, () => {
      if (possible) action();
      render();
    }, { "aria-disabled": String(!possible) });
    patch(controls,
      h("div", { class: "row" }, state(), muted(plural(list.total, "event"), list.total > maxEvents && `; the last ${maxEvents} are kept`)),
      h("div", { class: "row" },
        control(list.paused ? "Resume" : "Pause", running || list.paused, () => list.setPaused(!list.paused)),
        control("Stop", running, stop),
        control("Clear", list.total > 0, () => list.clear())));
    list.element.hidden = list.total === 0;
    hint.hidden = list.total > 0;
  }

  function stop() {
    running?.abort();
    running = null;
    connected = false;
  }

  function take(lines) {
    connected = true;
    list.add(lines);
  }

  function broken() {
    if (connected) list.add([JSON.stringify({ time: new Date(), step: "lost", detail: "the connection to the broker broke" })]);
    connected = false;
  }

  function start() {
    const query = { client: client.value(), filter: filter.value() };
    if (!query.client && !query.filter) return patch(problem, notice("warn", "Give a client id or a topic filter. The filter # is every topic."));
    stop();
    remember(query);
    patch(problem);
    list.clear();
    list.setPaused(false);
    const own = (running = new AbortController());
    follow(query, AbortSignal.any([signal, own.signal]), take, broken).catch((error) => {
      if (running !== own) return;
      stop();
      patch(problem, failure(error));
      render();
    });
    render();
  }

  function onsubmit(event) {
    event.preventDefault();
    start();
  }

  if (client.value() || filter.value()) start();
  else render();
  return [
    heading("Trace", "Each decision about a client or a message, as the broker makes it"),
    h("form", { class: "row fields query", onsubmit },
      field("Client id", client.element), field("Topic filter", filter.element), h("button", { class: "primary" }, "Start")),
    problem,
    h("section", { class: "card trace" }, controls, hint, list.element),
  ];
}
