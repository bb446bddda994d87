// The arguments of the three authorize hooks.

import * as abi from "./abi";
import { Field, Flag, Offset } from "./abi";
import { Call } from "./client";
import { Span } from "./span";
import { getText } from "./transfer";

/** A message that a client wants to publish. */
@unmanaged
export class Publish extends Call {
  /** The message's topic. */
  get topic(): Span { return this.span(Offset.Topic); }
  /** The message's QoS. */
  get qos(): i32 { return this.read<u8>(Offset.Qos); }
  /** Whether the message is to be retained. */
  get retain(): bool { return this.has(Flag.Retain); }
  /** Whether the message is a will. A will is authorized at the CONNECT, and again when it is due to be published. */
  get will(): bool { return this.has(Flag.Will); }
  /** The payload's length. */
  get size(): i32 { return this.read<i32>(Offset.Size); }
  /** Whether an earlier plugin has allowed this access. */
  get granted(): bool { return this.has(Flag.Granted); }
}

/**
 * A subscription that a client requests. It is authorized only once, so a right that can be
 * withdrawn later also needs the receive hook.
 */
@unmanaged
export class Subscribe extends Call {
  /** The topic filter, without any "$share/GROUP/". */
  get filter(): Span { return this.span(Offset.Topic); }
  /** The GROUP of a shared subscription, or "". */
  get group(): string { return getText(Field.Group); }
  /** The QoS that is to be granted. */
  get qos(): i32 { return this.read<u8>(Offset.Qos); }
  /** Whether an earlier plugin has allowed this access. */
  get granted(): bool { return this.has(Flag.Granted); }

  /** Grants no more than this QoS. */
  limitQos(qos: i32): void {
    qos = min(qos, this.qos);
    abi.set_int(Field.Qos, qos);
    store<u8>(changetype<usize>(this), qos, Offset.Qos); // so that a later, higher limit cannot undo this one
  }
}

/** A message that is about to be delivered to a client. */
@unmanaged
export class Receive extends Call {
  /** The message's topic. */
  get topic(): Span { return this.span(Offset.Topic); }
  /** Whether an earlier plugin has allowed this access. */
  get granted(): bool { return this.has(Flag.Granted); }
}
