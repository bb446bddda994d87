// Opens the view that the URL names, or the sign-in form.
import { session, token } from "./api.js";
import { h } from "./dom.js";
import { watchHealth } from "./health.js";
import { empty } from "./parts.js";
import { currentRoute, href } from "./route.js";
import { clientView } from "./views/client.js";
import { clientsView } from "./views/clients.js";
import { connectorView } from "./views/connector.js";
import { connectorsView } from "./views/connectors.js";
import { overview } from "./views/overview.js";
import { pluginsView } from "./views/plugins.js";
import { retainedView } from "./views/retained.js";
import { signInView } from "./views/signin.js";
import { traceView } from "./views/trace.js";

// A view is a function that returns its elements. It takes a signal, which aborts when the user
// leaves the view, and a function that returns the route's parameters.
const views = new Map([
  ["", { title: "Overview", open: overview }],
  ["clients", { title: "Clients", open: clientsView }],
  ["client", { title: "Client", open: clientView, tab: "clients" }],
  ["retained", { title: "Retained", open: retainedView }],
  ["connectors", { title: "Connectors", open: connectorsView }],
  ["connector", { title: "Connector", open: connectorView, tab: "connectors" }],
  ["plugins", { title: "Plugins", open: pluginsView }],
  ["trace", { title: "Trace", open: traceView }],
]);
const unknown = { title: "Not found", open: () => empty("There is no such view", "Choose one of those above.") };

const main = document.getElementById("view");
const nav = document.getElementById("nav");
const signOutButton = document.getElementById("sign-out");
let visit, signedIn;

function show({ title, open }, parameter) {
  visit?.abort();
  visit = new AbortController();
  document.title = `${title} · Weir`;
  nav.hidden = signOutButton.hidden = !token.get();
  main.replaceChildren(h("div", { class: "stack" }, open(visit.signal, parameter)));
  scrollTo(0, 0);
  (main.querySelector(".sign-in input") ?? main).focus({ preventScroll: true });
}

function navigate() {
  if (!token.get()) return;
  const { view, parameter } = currentRoute();
  const found = views.get(view) ?? unknown;
  for (const link of nav.children) link.ariaCurrent = link.hash === href(found.tab ?? view) ? "page" : null;
  show(found, parameter);
}

function signIn() {
  signedIn = new AbortController();
  watchHealth(signedIn.signal);
  navigate();
}

function signOut(reason) {
  token.set(null);
  signedIn?.abort();
  show({ title: "Sign in", open: (signal) => signInView(signal, reason, signIn) });
}

addEventListener("hashchange", navigate);
session.addEventListener("refused", () => signOut("The broker no longer takes that token."));
signOutButton.onclick = () => signOut();
if (token.get()) signIn();
else signOut();
