// Keeps what is shown up to date.
import { Unreachable } from "./api.js";
import { patch } from "./dom.js";
import { failure, loading } from "./parts.js";

/**
 * Calls load now and then period ms after each result, while the tab is visible and until signal
 * aborts. The function that it returns starts afresh at once; a load that this overtakes is aborted,
 * and neither show nor fail hears of it.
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

/** Polls into container. While the broker is away, which the banner tells, the last result stays. */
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
