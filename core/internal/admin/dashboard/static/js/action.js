// Asks the user to confirm an action, and shows the action's result.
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
  // The dialog is placed inside the view, so that it is removed with the view.
  document.getElementById("view").append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}

/** Runs action if the user confirms the question, and shows the sentence that action returns. */
export async function confirmThen(question, action) {
  if (await confirmed(question)) toast(await action().then((result) => notice("good", result), failure));
}

/**
 * Runs action when control is pressed, unless the previous run has not ended. Shows the result in
 * the element place.
 */
export async function perform(control, place, action) {
  if (control.ariaDisabled) return;
  control.ariaDisabled = "true"; // unlike disabled, this lets the control keep the focus
  patch(place);
  patch(place, await action().catch(failure));
  control.ariaDisabled = null;
}
