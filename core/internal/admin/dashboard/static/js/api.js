// The admin API. Its URLs are relative, so a proxy may serve the page under any path.
import { stored } from "./stored.js";

// Brokers behind one proxy share an origin, and must not be sent each other's tokens.
export const token = stored("sessionStorage", `weir-token ${new URL(".", location.href).pathname}`);

/** Fires "refused" when the broker no longer takes the token. */
export const session = new EventTarget();

/** The broker's own answer to a request that failed. */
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
  // A reply without an error of the broker's is a proxy's.
  if (typeof reply?.error === "string") throw new Refusal(response.status, reply.error);
  throw response.status >= 500 ? new Unreachable() : new Refusal(response.status, `the request failed with HTTP status ${response.status}`);
}

/** Parameters that are empty are left out. */
export async function get(path, query, signal, secret) {
  const response = await request("GET", path, query, { signal: AbortSignal.any([signal, AbortSignal.timeout(readTimeout)]), secret });
  return response.json().catch(unreachable);
}

/** As get, but null for what does not exist. */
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

/** Hands the lines of a streamed reply to take, as many at a time as have arrived, until it ends. */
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
