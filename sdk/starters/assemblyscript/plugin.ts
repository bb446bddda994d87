// This Weir plugin restricts each user to the topics under their own name.

import {
  Client, Code, Level, Login, Message, Publish, Receive, Span, Subscribe, Verdict, declareFilter, deny, log, settingBytes,
} from "./weir";

export * from "./weir/exports";

const SLASH = 0x2f;

let token = new Uint8Array(0);

export function weir_init(): Verdict {
  const given = settingBytes("token");
  if (given) token = given;
  if (token.length == 0) log(Level.Warn, "the setting token is missing, so every client is refused");
  declareFilter("#");
  return Verdict.Pass;
}

export function weir_authenticate(login: Login): Verdict {
  if (login.password.equalsSecret(token) && isPlainLevel(login.client.username.toString())) return Verdict.Allow;
  return deny("bad user name or password", Code.BadCredentials);
}

/**
 * Reports whether a user name is safe as the first level of a topic. Any other name could match the
 * topics of other users, or of the broker.
 */
function isPlainLevel(name: string): bool {
  return name != "" && !name.startsWith("$") && !name.includes("/") && !name.includes("+") && !name.includes("#");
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
  return deny("outside the user's topics");
}

/** Sets the user property "sender" to the client id, replacing any value that the client has sent. */
export function weir_transform(message: Message): Verdict {
  message.userProperties = message.userProperties.set("sender", message.client.id.toString());
  return Verdict.Pass;
}
