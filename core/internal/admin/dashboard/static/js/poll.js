// Polls the admin API to keep a view up to date.
import { Unreachable } from "./api.js";
import { patch } from "./dom.js";
import { failure, loading } from "./parts.js";

/**
 * Calls load now, and again period ms after each result, while the tab is visible and until signal
 * aborts. Returns a function that starts a new load at once. A load that is still running is then
 * aborted, and neither show nor fail is called for it.
 */
export function poll(signal, period, { load, show, fail }) {
  let round, timer;
  function stop() {
    round?.abort();
    clearTimeout(timer);
  }
  async function refresh() {
    stop();
    if (signal.aborted || document.hidden) return;
    const own = (round = new AbortController()).signal;
    const [report, result] = await load(own).then((value) => [show, value], (error) => [fail, error]);
    if (own.aborted) return;
    timer = setTimeout(refresh, period);
    report(result);
  }
  signal.addEventListener("abort", stop);
  document.addEventListener("visibilitychange", refresh, { signal });
  refresh();
  return refresh;
}

/**
 * Polls, and renders each result into container. While the broker is unreachable, the last result
 * stays, and the banner reports the problem.
 */
export function live(container, signal, period, load, render) {
  let shown = false;
  patch(container, loading());
  return poll(signal, period, {
    load,
    show(value) {
      shown = true;
      patch(container, render(value));
    },
    fail(error) {
      if (!shown || !(error instanceof Unreachable)) patch(container, failure(error));
    },
  });
}
