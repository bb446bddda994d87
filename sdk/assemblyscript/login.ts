import * as abi from "./abi";
import { Field, Flag, Offset } from "./abi";
import { Call } from "./client";
import { Pairs, getPairs, setPairs } from "./pairs";
import { Span } from "./span";
import { getBytes, getText, setBytes, setText } from "./transfer";

/** A client's attempt to authenticate: a CONNECT, or a round of enhanced authentication. */
@unmanaged
export class Login extends Call {
  /** Whether there is a password, though it may be empty. A re-authentication has none. */
  get hasPassword(): bool { return this.has(Flag.Password); }
  /** The password. Compare it with `equalsSecret`. */
  get password(): Span { return this.span(Offset.Data); }
  /** The CONNECT's Clean Start. */
  get cleanStart(): bool { return this.has(Flag.CleanStart); }
  /** The CONNECT's Keep Alive, in seconds. */
  get keepAlive(): i32 { return <i32>abi.get_int(Field.KeepAlive); }
  /** The CONNECT's Session Expiry Interval, in seconds. */
  get sessionExpiry(): u32 { return <u32>abi.get_int(Field.SessionExpiry); }
  /** The user properties of the CONNECT or the AUTH. */
  get userProperties(): Pairs { return getPairs(Field.UserProperties); }
  /** Whether a connected client is authenticating again. Its user name must end up the same as before. */
  get reauthentication(): bool { return this.has(Flag.Reauthentication); }
  /** The Authentication Method, one of those given to `declareMethod`, or "". */
  get method(): string { return getText(Field.AuthMethod); }
  /** The client's Authentication Data. */
  get data(): Uint8Array { return getBytes(Field.AuthData); }

  /** Bytes that are kept for the next round, which may run in another instance. Empty in the first round. */
  get state(): Uint8Array { return getBytes(Field.AuthState); }
  set state(state: Uint8Array) { setBytes(Field.AuthState, state); }

  /** When the client is to be disconnected, in Unix milliseconds; 0 is never. */
  get expires(): i64 { return max(abi.get_int(Field.Expires), 0); }
  set expires(time: i64) { abi.set_int(Field.Expires, time); }

  /** Sets the Authentication Data of a challenge, or of the final success. */
  setReply(reply: Uint8Array): void { setBytes(Field.AuthData, reply); }
  /** Replaces the user name, to which a persistent session belongs. */
  setUsername(username: string): void { setText(Field.Username, username); }
  /** Replaces the client's attributes, which later hooks see. They may take 64 KiB in all. */
  setAttributes(attributes: Pairs): void { setPairs(Field.Attributes, attributes); }
}
