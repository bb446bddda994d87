// A route is #/VIEW?PARAMETERS. Ids and topics are parameters, since they may hold anything.

export function href(view, parameters = {}) {
  const query = String(new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)));
  return `#/${view}${query && "?"}${query}`;
}

export function currentRoute() {
  const [, view, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s);
  const parameters = new URLSearchParams(query);
  return { view, parameter: (name) => parameters.get(name) ?? "" };
}

/** Records the state of the open view for a reload, without opening it anew. */
export function remember(parameters, state = null) {
  history.replaceState(state, "", href(currentRoute().view, parameters));
}
