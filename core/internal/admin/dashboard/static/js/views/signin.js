import { get, token } from "../api.js";
import { perform } from "../action.js";
import { h } from "../dom.js";
import { field, input, notice } from "../parts.js";

/** Asks for the token, and calls done once the broker has accepted it. */
export function signInView(signal, reason, done) {
  const secret = input({ type: "password", name: "token", required: true, autocomplete: "current-password" });
  const submit = h("button", { class: "primary" }, "Sign in");
  const result = h("div", {}, reason && notice("warn", reason));
  const wrong = () => notice("bad", "That is not this broker's token.");

  async function check() {
    const candidate = secret.value.trim();
    if (!/^[!-~]+$/.test(candidate)) return wrong(); // an HTTP header could not carry this token
    try {
      await get("status", {}, signal, candidate);
    } catch (error) {
      if (error.status === 401) return wrong();
      throw error;
    }
    token.set(candidate);
    done();
  }

  function onsubmit(event) {
    event.preventDefault();
    perform(submit, result, check);
  }

  return h("form", { class: "card form sign-in", onsubmit },
    h("h1", {}, "Sign in"),
    h("p", { class: "muted" }, "The token is in the file ", h("code", {}, "admin-token"), " in the broker's data folder. This tab keeps it until you sign out or close it."),
    h("pre", {}, "cat weir-data/admin-token\nsudo cat /var/lib/weir/admin-token"),
    field("Admin token", secret),
    result,
    submit);
}
