import * as abi from "./abi";
import { Field, Flag, Offset } from "./abi";
import { Call, Hook } from "./client";
import { Span } from "./span";
import { getText } from "./transfer";

/**
 * Something that has happened to a client. The hook is called after the event, and one client's
 * events arrive in order.
 */
@unmanaged
export class Event extends Call {
  /** What has happened: Connected, Disconnected, Subscribed, Unsubscribed or Dropped. */
  get kind(): Hook { return this.read<u16>(Offset.Hook); }
  /** When it happened, in Unix milliseconds. */
  get time(): i64 { return abi.get_int(Field.Time); }
  /** For Connected, whether the client's session was present. */
  get resumed(): bool { return this.has(Flag.Resumed); }
  /** The filter of Subscribed and Unsubscribed, and the topic of Dropped. */
  get topic(): Span { return this.span(Offset.Topic); }
  /** The granted QoS for Subscribed, and the message's QoS for Dropped. */
  get qos(): i32 { return this.read<u8>(Offset.Qos); }
  /** An explanatory sentence for Disconnected, and the name of an incident for Dropped. */
  get cause(): string { return getText(Field.Cause); }
  /** The filter of the shared subscription that dropped a message. The client is then empty. */
  get group(): string { return getText(Field.Group); }
}
