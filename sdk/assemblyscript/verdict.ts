import { Field } from "./abi";
import { setText } from "./transfer";

/** A hook's answer: one of these, or what `deny` or `fail` returns. */
export enum Verdict {
  /** Has no opinion. It is also success, from weir_init and weir_event. */
  Pass = 0,
  /** Admits a client, or grants an access unless a later plugin denies it. */
  Allow = 1,
  /** Refuses without a reason. */
  Deny = 2,
  /** Sends the login's reply to a client that named a method. Its answer comes to the same plugin. */
  Challenge = 3,
  /** From a transform, acknowledges the message and forwards nothing. */
  Drop = 4,
}

/** MQTT 5 reason codes that denials often carry. One that does not fit the packet becomes 0x87. */
export enum Code {
  Unspecified = 0x80,
  /** For authenticate only. */
  BadCredentials = 0x86,
  NotAuthorized = 0x87,
  /** For authenticate only. */
  Banned = 0x8a,
  QuotaExceeded = 0x97,
  /** Not for a subscription. */
  PayloadFormatInvalid = 0x99,
}

/** Returns a denial. The reason goes to an MQTT 5 client and the log. */
export function deny(reason: string, code: Code = 0): Verdict {
  setText(Field.Reason, reason);
  return ((code & 0xff) << 8) | Verdict.Deny;
}

/**
 * Returns a failure, which denies and is logged. Unlike `throw`, it does not cost the instance.
 * From weir_init, it stops the load.
 */
export function fail(reason: string): Verdict {
  setText(Field.Reason, reason);
  return -1;
}

/** Adds a text to the verdict, for the log alone. */
export function note(text: string): void {
  setText(Field.Note, text);
}
