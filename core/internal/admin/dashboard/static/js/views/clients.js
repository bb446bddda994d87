import { find, get } from "../api.js";
import { h, patch } from "../dom.js";
import { age, none, plural } from "../format.js";
import { badge, button, choices, empty, heading, input, muted, table, tally } from "../parts.js";
import { live } from "../poll.js";
import { href, remember } from "../route.js";
import { code, text } from "../text.js";

const pageSize = 50;
const typingPause = 250;
const states = [["", "All"], ["connected", "Connected"], ["offline", "Offline"]];
const tones = new Map([["connected", "good"], ["offline", "plain"], ["gone", "warn"]]);

export const stateBadge = ({ state }) => badge(tones.get(state), state);

const columns = [
  ["Client id", (c) => h("a", { href: href("client", { id: c.id }) }, code(c.id, 120)), "name"],
  ["State", stateBadge],
  ["User", (c) => (c.username ? text(c.username, 60) : muted(none)), "extra name"],
  ["Address", (c) => (c.address ? code(c.address) : muted(none)), "extra tight"],
  ["MQTT", (c) => c.protocol ?? muted(none), "extra tight"],
  ["Connected for", (c) => (c.connected_at ? age(c.connected_at) : muted(none)), "extra number"],
  ["Subscriptions", (c) => tally(c.subscription_count), "extra number"],
  ["Queued", (c) => tally(c.queued), "number"],
  ["In flight", (c) => tally(c.inflight), "extra number"],
  ["Dropped", (c) => tally(c.dropped, "bad"), "extra number"],
];

const nodeColumn = ["Node", (c) => code(c.node ?? none), "extra tight"];

// A client whose id equals the search is shown first on the first page. It is fetched separately,
// because it may be in the state "gone", which the list never includes.
async function loadPage(query, signal) {
  const page = await get("clients", { ...query, limit: pageSize }, signal);
  const { search, state, after } = query;
  if (search && !after && !page.clients.some(({ id }) => id === search)) {
    const exact = await find("client", { id: search }, signal);
    if (exact && (!state || exact.state === state)) page.clients.unshift(exact);
  }
  return page;
}

function nothing({ search, state, after }) {
  if (after) return empty("No more clients");
  if (search) return empty("No client matches", "The search is for part of an id or a user name, and minds case. A whole id also finds a client that has lately left or been refused.");
  return state ? empty(`No ${state} clients`) : empty("No clients", "They appear here as they connect.");
}

export function clientsView(signal, parameter) {
  const query = { search: parameter("search"), state: parameter("state"), after: parameter("after") };
  // The value of the parameter "after" for each earlier page.
  let earlierPages = history.state?.earlierPages ?? [];
  let typing;
  const search = input({ type: "search", value: query.search, placeholder: "Search by client id or user name", "aria-label": "Search clients" });
  const [filter, list] = [h("div"), h("div", { class: "card" })];

  function go(changes, earlier = []) {
    Object.assign(query, { after: "" }, changes);
    remember(query, { earlierPages: (earlierPages = earlier) });
    showFilter();
    scrollTo(0, 0);
    refresh();
  }

  const showFilter = () => patch(filter, choices("State", states, query.state, (state) => go({ state })));

  function render({ clients, next }) {
    const { after } = query;
    const earlier = earlierPages;
    const pageButton = (label, possible, ...where) => button(label, () => possible && go(...where), { "aria-disabled": String(!possible) });
    return [
      clients.length ? table(clients[0].node ? [...columns, nodeColumn] : columns, clients, (c) => c.id) : nothing(query),
      (clients.length > 0 || after) && h("footer", { class: "pager" },
        muted(plural(clients.length, "client"), (after || next) && " on this page"),
        (after || next) && h("div", { class: "row" },
          pageButton("Previous", after, { after: earlier.at(-1) ?? "" }, earlier.slice(0, -1)),
          pageButton("Next", next, { after: next }, [...earlier, after]))),
    ];
  }

  search.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(() => signal.aborted || go({ search: search.value }), typingPause);
  };
  showFilter();
  const refresh = live(list, signal, 3000, (round) => loadPage({ ...query }, round), render);
  return [heading("Clients", "Connections, and persistent sessions that are offline"), h("div", { class: "toolbar" }, search, filter), list];
}
