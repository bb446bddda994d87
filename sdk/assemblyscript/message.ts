import * as abi from "./abi";
import { Field, Flag, Offset } from "./abi";
import { Call } from "./client";
import { Pairs, getPairs, setPairs } from "./pairs";
import { Span } from "./span";
import { getBytes, getText, setBytes, setText } from "./transfer";

/**
 * An authorized message, which a transform may change. The broker validates the result.
 * A property that is empty is absent.
 */
@unmanaged
export class Message extends Call {
  /** The topic, as it arrived. */
  get topic(): Span { return this.span(Offset.Topic); }
  /** The payload, as it arrived. */
  get payload(): Span { return this.span(Offset.Data); }
  /** The QoS, as it arrived. */
  get qos(): i32 { return this.read<u8>(Offset.Qos); }
  /** Whether the message is to be retained, as it arrived. */
  get retain(): bool { return this.has(Flag.Retain); }

  /** Replaces the topic. */
  setTopic(topic: string): void { setText(Field.Topic, topic); }
  /** Replaces the payload. Use `utf8` to convert a string. */
  setPayload(payload: Uint8Array): void { setBytes(Field.Payload, payload); }
  /** Replaces the QoS. */
  setQos(qos: i32): void { abi.set_int(Field.Qos, qos); }
  /** Sets whether the message is to be retained. */
  setRetain(retain: bool): void { abi.set_int(Field.Retain, i64(retain)); }

  /** Whether the message arrived with any property. Unlike the getters below, this does not call the broker. */
  get hadProperties(): bool { return this.has(Flag.Properties); }

  /** A copy of the user properties: `m.userProperties = m.userProperties.add("a", "b")`. */
  get userProperties(): Pairs { return getPairs(Field.UserProperties); }
  set userProperties(properties: Pairs) { setPairs(Field.UserProperties, properties); }

  /** The Content Type. */
  get contentType(): string { return getText(Field.ContentType); }
  set contentType(contentType: string) { setText(Field.ContentType, contentType); }

  /** The Response Topic. */
  get responseTopic(): string { return getText(Field.ResponseTopic); }
  set responseTopic(topic: string) { setText(Field.ResponseTopic, topic); }

  /** The Correlation Data. */
  get correlationData(): Uint8Array { return getBytes(Field.CorrelationData); }
  set correlationData(data: Uint8Array) { setBytes(Field.CorrelationData, data); }

  /** The Message Expiry Interval in seconds, or -1 for none. */
  get expiry(): i64 { return abi.get_int(Field.MessageExpiry); }
  set expiry(seconds: i64) { abi.set_int(Field.MessageExpiry, seconds); }

  /** The Payload Format Indicator: whether the payload is said to be UTF-8. */
  get isUtf8(): bool { return abi.get_int(Field.PayloadUtf8) == 1; }
  set isUtf8(isUtf8: bool) { abi.set_int(Field.PayloadUtf8, i64(isUtf8)); }
}
