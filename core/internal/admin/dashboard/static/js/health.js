// Shows whether the broker is ready, in the top bar and in the banner above every view.
import { get, Unreachable } from "./api.js";
import { h, patch } from "./dom.js";
import { setBrokerTime } from "./format.js";
import { badge, notice } from "./parts.js";
import { poll } from "./poll.js";
import { text } from "./text.js";

function display(state, banner, stale = false) {
  patch(document.getElementById("health"), state);
  patch(document.getElementById("banner"), banner);
  document.body.classList.toggle("stale", stale);
}

export function watchHealth(signal) {
  signal.addEventListener("abort", () => display());
  poll(signal, 2000, {
    load: (round) => get("status", {}, round),
    show({ ready, problem = "", now }) {
      setBrokerTime(now.time);
      if (ready) display(badge("good", "Ready"));
      else display(badge("warn", "Not ready"), notice("warn", h("strong", {}, "The broker is not ready: "), text(problem)));
    },
    fail(error) {
      const banner = notice("bad", h("strong", {}, text(error.message)), " What is shown may be out of date. The page keeps trying.");
      display(badge("bad", error instanceof Unreachable ? "Unreachable" : "Failing"), banner, true);
    },
  });
}
