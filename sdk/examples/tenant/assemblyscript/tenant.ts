// Gives each user the topics under their own name, and turns raw payloads into JSON.

import {
  Client, Code, Hook, Level, Login, Message, Publish, Receive, Span, Subscribe, Verdict,
  declareFilter, declareStable, deny, log, settingBytes, utf8,
} from "../../../assemblyscript";

export * from "../../../assemblyscript/exports";

const SLASH = 0x2f, PLUS = 0x2b, HASH = 0x23, DOLLAR = 0x24;
const DIGITS = utf8("0123456789abcdef"), HEAD = utf8('{"hex":"'), TAIL = utf8('"}');

let token = new Uint8Array(0);

export function weir_init(): Verdict {
  const given = settingBytes("token");
  if (given) token = given;
  if (token.length == 0) log(Level.Warn, "the setting token is missing, so every client is refused");
  declareFilter("#/raw");
  declareStable(Hook.AuthorizePublish | Hook.AuthorizeReceive);
  return Verdict.Pass;
}

export function weir_authenticate(login: Login): Verdict {
  if (login.password.equalsSecret(token) && isPlainLevel(login.client.username)) return Verdict.Allow;
  return deny("bad user name or password", Code.BadCredentials);
}

/**
 * Reports whether a user name is safe as the first level of a topic. Any other name could match the
 * topics of other users, or of the broker.
 */
function isPlainLevel(name: Span): bool {
  return name.length > 0 && name.at(0) != DOLLAR && name.indexOf(SLASH) < 0 && name.indexOf(PLUS) < 0 && name.indexOf(HASH) < 0;
}

export function weir_authorize_publish(publish: Publish): Verdict {
  return confine(publish.client, publish.topic);
}

export function weir_authorize_subscribe(subscribe: Subscribe): Verdict {
  return confine(subscribe.client, subscribe.filter);
}

export function weir_authorize_receive(receive: Receive): Verdict {
  return confine(receive.client, receive.topic);
}

function confine(client: Client, topic: Span): Verdict {
  const user = client.username;
  if (user.length > 0 && topic.at(user.length) == SLASH && topic.startsWith(user)) return Verdict.Allow;
  return deny("outside the tenant's topics");
}

export function weir_transform(message: Message): Verdict {
  message.setTopic(message.topic.toString().slice(0, -"raw".length) + "json");
  message.setPayload(toJSON(message.payload));
  return Verdict.Pass;
}

function toJSON(payload: Span): Uint8Array {
  const json = new Uint8Array(HEAD.length + 2 * payload.length + TAIL.length);
  json.set(HEAD);
  // The indexes are in range by construction, and checked access would cost several times the work.
  const digits = DIGITS.dataStart, out = json.dataStart + HEAD.length;
  for (let i = 0; i < payload.length; i++) {
    const byte = payload.at(i);
    store<u8>(out + 2 * i, load<u8>(digits + (byte >> 4)));
    store<u8>(out + 2 * i + 1, load<u8>(digits + (byte & 15)));
  }
  json.set(TAIL, json.length - TAIL.length);
  return json;
}
