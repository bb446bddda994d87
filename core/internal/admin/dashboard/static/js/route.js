// A route is #/VIEW?PARAMETERS. Client ids and topics are passed as parameters, since they may
// contain any character.

export function href(view, parameters = {}) {
  const query = String(new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)));
  return `#/${view}${query && "?"}${query}`;
}

export function currentRoute() {
  const [, view, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s);
  const parameters = new URLSearchParams(query);
  return { view, parameter: (name) => parameters.get(name) ?? "" };
}

/** Records the current view's state in the URL, so that it survives a reload. The view is not reopened. */
export function remember(parameters, state = null) {
  history.replaceState(state, "", href(currentRoute().view, parameters));
}
