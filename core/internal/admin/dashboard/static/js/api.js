// The client of the admin API. Its URLs are relative, so a proxy may serve the page under any path.
import { stored } from "./stored.js";

// Brokers behind one proxy share an origin. The key includes the path, so that no broker is sent
// another's token.
export const token = stored("sessionStorage", `weir-token ${new URL(".", location.href).pathname}`);

/** Fires "refused" when the broker no longer accepts the token. */
export const session = new EventTarget();

/** An error reply from the broker. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message.charAt(0).toUpperCase() + message.slice(1));
    this.status = status;
  }
}

export class Unreachable extends Error {
  constructor() {
    super("The broker does not answer.");
  }
}

const readTimeout = 10_000;

function unreachable() {
  throw new Unreachable();
}

async function request(method, path, query, { body, signal, secret = token.get() }) {
  const parameters = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const response = await fetch(`api/v1/${path}?${parameters}`, {
    method,
    signal,
    headers: { Authorization: `Bearer ${secret}`, ...(body && { "Content-Type": "application/json" }) },
    body: body && JSON.stringify(body),
  }).catch(unreachable);
  if (response.ok) return response;
  if (response.status === 401 && secret === token.get()) session.dispatchEvent(new Event("refused"));
  const reply = await response.json().catch(() => null);
  // A reply that is not in the broker's format for errors comes from a proxy.
  if (typeof reply?.error === "string") throw new Refusal(response.status, reply.error);
  throw response.status >= 500 ? new Unreachable() : new Refusal(response.status, `the request failed with HTTP status ${response.status}`);
}

/** Sends a GET request, and returns the JSON reply. Empty parameters are omitted. */
export async function get(path, query, signal, secret) {
  const response = await request("GET", path, query, { signal: AbortSignal.any([signal, AbortSignal.timeout(readTimeout)]), secret });
  return response.json().catch(unreachable);
}

/** Like get, but returns null if the resource does not exist. */
export function find(path, query, signal) {
  return get(path, query, signal).catch((error) => {
    if (error.status === 404) return null;
    throw error;
  });
}

export async function send(method, path, query, body) {
  const response = await request(method, path, query, { body });
  return response.status === 204 ? null : response.json().catch(unreachable);
}

/** Reads a streamed reply until it ends, and calls take with each batch of lines that has arrived. */
export async function stream(path, query, signal, take) {
  const response = await request("GET", path, query, { signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let partial = ""; ; ) {
    const { value, done } = await reader.read().catch(unreachable);
    if (done || signal.aborted) return;
    const lines = (partial + value).split("\n");
    partial = lines.pop();
    take(lines.filter((line) => line));
  }
}
