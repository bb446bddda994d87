// The theme follows the system's light or dark setting, unless the user has chosen the other theme.
import { stored } from "./stored.js";

const choice = stored("localStorage", "weir-theme");
const darkSystem = matchMedia("(prefers-color-scheme: dark)");
const button = document.getElementById("theme");

const system = () => (darkSystem.matches ? "dark" : "light");
const current = () => choice.get() ?? system();

function apply() {
  document.documentElement.dataset.theme = current();
  button.setAttribute("aria-pressed", current() === "dark");
}

button.onclick = () => {
  const other = current() === "dark" ? "light" : "dark";
  choice.set(other === system() ? null : other);
  apply();
};
darkSystem.onchange = apply;
apply();
