// Write a policy for the Weir MQTT broker in AssemblyScript. README.md lists the hooks.

export { Publish, Receive, Subscribe } from "./access";
export { Client, Hook } from "./client";
export { Event } from "./event";
export {
  Increment, Level, Status,
  count, declareFilter, declareHooks, declareMethod, declareStable, log, now, publish, random, setting, settingBytes, state,
} from "./host";
export { Login } from "./login";
export { Message } from "./message";
export { Pair, Pairs } from "./pairs";
export { Span, utf8 } from "./span";
export { Code, Verdict, deny, fail, note } from "./verdict";
