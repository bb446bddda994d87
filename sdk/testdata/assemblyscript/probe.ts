// Uses all of the SDK. conformance_test.go says what it must do.

import {
  Client, Code, Event, Hook, Level, Login, Message, Pairs, Publish, Receive, Subscribe, Verdict,
  count, declareFilter, declareHooks, declareMethod, deny, fail, log, note, now, publish, random, setting, settingBytes, state, utf8,
} from "../../assemblyscript";

export * from "../../assemblyscript/exports";

const BINARY = new Uint8Array(2).fill(255, 1);

export function weir_init(): Verdict {
  const reason = setting("refuse");
  if (reason != null) return fail(reason!);
  if (settingBytes("narrow")) declareHooks(Hook.Authenticate | Hook.Transform | Hook.Dropped);
  declareFilter("a/#");
  declareFilter("#/é");
  declareMethod("SCRAM");
  return Verdict.Pass;
}

export function weir_authenticate(l: Login): Verdict {
  const verdict = obey(
    l.client,
    `password=${i32(l.hasPassword)} ${l.password} secret=${i32(l.password.equalsSecret(utf8("sésame")))}` +
      ` clean=${i32(l.cleanStart)} again=${i32(l.reauthentication)} keepalive=${l.keepAlive} session=${l.sessionExpiry}` +
      ` properties=${list(l.userProperties)} method=${l.method} data=${text(l.data)} state=${text(l.state)} expires=${l.expires}`,
  );
  if (l.client.id.equals("change")) {
    l.setUsername("zoë");
    l.setAttributes(edit(l.client.attributes));
    l.setReply(l.state);
    l.state = l.data;
    l.expires += 1000;
  }
  return verdict;
}

export function weir_authorize_publish(p: Publish): Verdict {
  return obey(p.client, `topic=${p.topic} qos=${p.qos} retain=${i32(p.retain)} will=${i32(p.will)} size=${p.size} granted=${i32(p.granted)}`);
}

export function weir_authorize_subscribe(s: Subscribe): Verdict {
  const seen = `filter=${s.filter} group=${s.group} qos=${s.qos} granted=${i32(s.granted)}`;
  if (s.client.id.equals("change")) {
    s.limitQos(1);
    s.limitQos(2);
  }
  return obey(s.client, seen);
}

export function weir_authorize_receive(r: Receive): Verdict {
  return obey(r.client, `topic=${r.topic} granted=${i32(r.granted)}`);
}

export function weir_transform(m: Message): Verdict {
  const seen =
    `topic=${m.topic} payload=${m.payload} qos=${m.qos} retain=${i32(m.retain)} properties=${i32(m.hadProperties)} ${list(m.userProperties)}` +
    ` type=${m.contentType} response=${m.responseTopic} correlation=${text(m.correlationData)} expiry=${m.expiry} utf8=${i32(m.isUtf8)}`;
  if (m.client.id.equals("change")) {
    m.correlationData = m.payload.toBytes();
    m.setTopic("b/é");
    m.setPayload(BINARY);
    m.setQos(1);
    m.setRetain(!m.retain);
    m.userProperties = edit(m.userProperties);
    m.contentType = "new/type";
    m.responseTopic = "";
    m.expiry = m.expiry < 0 ? <i64>u32.MAX_VALUE : -1;
    m.isUtf8 = !m.isUtf8;
  }
  return obey(m.client, seen);
}

export function weir_event(e: Event): Verdict {
  return obey(e.client, `kind=${e.kind} time=${e.time} resumed=${i32(e.resumed)} topic=${e.topic} qos=${e.qos} cause=${e.cause} group=${e.group}`);
}

function obey(c: Client, seen: string): Verdict {
  assert(c.id.equals(c.id.toBytes()) && c.id.startsWith(c.id) && c.id.at(c.id.length) == -1);
  assert(c.username.endsWith("é") == c.username.length > 0 && c.username.indexOf(0) == -1);
  const role = c.hadAttributes ? c.attributes.get("role") : null;
  const who =
    `id=${c.id} user=${c.username} version=${c.version} address=${c.address} listener=${c.listener} certificate=${c.certificate}` +
    ` attributes=${list(c.attributes)} role=${role ? role : "none"}`;
  state.set("client", utf8(who));
  state.set("seen", utf8(seen));
  state.set("pages", utf8(memory.size().toString()));

  if (c.id.equals("allow")) return Verdict.Allow;
  if (c.id.equals("challenge")) return Verdict.Challenge;
  if (c.id.equals("drop")) return Verdict.Drop;
  if (c.id.equals("fail")) return fail("it failed");
  if (c.id.equals("crash")) throw new Error("it crashed");
  if (c.id.equals("host")) useHost();
  if (!c.id.equals("deny")) return Verdict.Pass;
  note("a note");
  return deny("trop tôt", Code.QuotaExceeded);
}

function useHost(): void {
  trace("línea d");
  console.log("línea i");
  log(Level.Warn, "línea w");
  console.error("línea e");
  assert(Math.random() != Math.random());
  state.set("random", random(16));
  state.set("now", utf8(now().toString()));
  state.set("copy", state.get("original")!, 3600_000);
  state.remove("original");
  const seen =
    `setting=${setting("greeting")!} ${found(settingBytes("empty"))} ${found(settingBytes("absent"))}` +
    ` state=${found(state.get("empty"))} ${found(state.get("original"))}` +
    ` sum=${state.increment("sum", -5_000_000_000, 3600_000).sum} ${state.increment("copy").status}` +
    ` count=${count("calls", 3)} ${count("bad name")} full=${state.set("large", new Uint8Array(1 << 20))}` +
    ` publish=${publish("out/é", BINARY, 1, true)} ${publish("out/#", utf8(""))}`;
  state.set("seen", utf8(seen));
}

function edit(pairs: Pairs): Pairs {
  return pairs.delete("role").add("clé", "");
}

function found(value: Uint8Array | null): i32 {
  return value ? value.length : -1;
}

function list(pairs: Pairs): string {
  return pairs.items.map<string>((pair) => `${pair.name}:${pair.value},`).join("");
}

function text(bytes: Uint8Array): string {
  return String.UTF8.decode(bytes.buffer);
}
