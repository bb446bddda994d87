import { Field } from "./abi";
import { setText } from "./transfer";

/** A hook's answer: one of these values, or the result of `deny` or `fail`. */
export enum Verdict {
  /** Leaves the decision to the other plugins. From weir_init and weir_event, it means success. */
  Pass = 0,
  /** Admits a client, or grants an access unless a later plugin denies it. */
  Allow = 1,
  /** Refuses without a reason. */
  Deny = 2,
  /** Sends the login's reply to a client that named a method. The client's answer goes to the same plugin. */
  Challenge = 3,
  /** From a transform, acknowledges the message and forwards nothing. */
  Drop = 4,
}

/** Common MQTT 5 reason codes for denials. A code that is not valid in the packet becomes 0x87. */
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
 * Returns a failure, which counts as a denial and is logged. Unlike `throw`, it does not make the
 * broker discard the instance. From weir_init, it stops the load.
 */
export function fail(reason: string): Verdict {
  setText(Field.Reason, reason);
  return -1;
}

/** Adds a text to the verdict that appears only in the log. */
export function note(text: string): void {
  setText(Field.Note, text);
}
