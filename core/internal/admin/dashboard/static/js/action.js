// Asks before an action, and tells how it went.
import { h, patch } from "./dom.js";
import { button, failure, notice } from "./parts.js";

let toastTimer;

function toast(content) {
  const place = document.getElementById("toast");
  patch(place, content);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => patch(place), 8000);
}

function confirmed({ verb, subject, consequence }) {
  const dialog = h("dialog", { "aria-labelledby": "question" },
    h("h2", { id: "question" }, `${verb}?`),
    h("p", { class: "subject" }, subject),
    h("p", { class: "muted" }, consequence),
    h("div", { class: "row" },
      button("Cancel", () => dialog.close(), { autofocus: true }),
      button(verb, () => dialog.close("yes"), { class: "primary danger" })));
  // Inside the view, so that it goes when that does.
  document.getElementById("view").append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}

/** Runs action if the user agrees to the question, and shows the sentence that it returns. */
export async function confirmThen(question, action) {
  if (await confirmed(question)) toast(await action().then((result) => notice("good", result), failure));
}

/** Runs action for a press of control, unless the last is still running, and shows its result in place. */
export async function perform(control, place, action) {
  if (control.ariaDisabled) return;
  control.ariaDisabled = "true"; // unlike disabled, this leaves it the focus
  patch(place);
  patch(place, await action().catch(failure));
  control.ariaDisabled = null;
}
