import { Field, Flag, Offset } from "./abi";
import { Pairs, getPairs } from "./pairs";
import { Span } from "./span";
import { getText } from "./transfer";

/** The hooks and the kinds of event. Join them with `|` for `declareHooks`. */
export enum Hook {
  Authenticate = 1,
  AuthorizePublish = 2,
  AuthorizeSubscribe = 4,
  AuthorizeReceive = 8,
  Transform = 16,
  Connected = 32,
  Disconnected = 64,
  Subscribed = 128,
  Unsubscribed = 256,
  Dropped = 512,
}

/**
 * A view of the frame that the broker has written: `this` is the frame's address. It is valid until
 * the hook returns. Its getters return the values as they arrived, even after the hook has set new
 * ones, except for a subscription's QoS.
 */
@unmanaged
export class Frame {
  protected has(flag: Flag): bool {
    return (load<u16>(changetype<usize>(this), Offset.Flags) & flag) != 0;
  }

  protected read<T>(offset: Offset): T {
    return load<T>(changetype<usize>(this) + offset);
  }

  protected span(offset: Offset): Span {
    return changetype<Span>(changetype<usize>(this) + offset);
  }
}

/** The client that a hook is called for. It may be offline. */
@unmanaged
export class Client extends Frame {
  /** The client id. */
  get id(): Span { return this.span(Offset.ClientId); }
  /** The user name, which is empty for an anonymous client. */
  get username(): Span { return this.span(Offset.Username); }
  /** The MQTT protocol level: 3 (3.1), 4 (3.1.1) or 5. */
  get version(): i32 { return this.read<u8>(Offset.Version); }
  /** The client's HOST:PORT. */
  get address(): string { return getText(Field.Address); }
  /** The address that the client connected to, as configured. */
  get listener(): string { return getText(Field.Listener); }
  /** The identity in the client's TLS certificate, or "". */
  get certificate(): string { return getText(Field.Certificate); }
  /**
   * Whether the client had attributes when the hook was called. Unlike `attributes`, this does not
   * call the broker.
   */
  get hadAttributes(): bool { return this.has(Flag.Attributes); }
  /** The attributes that authenticators have attached to the client. */
  get attributes(): Pairs { return getPairs(Field.Attributes); }
}

/** The arguments that every hook gets. */
@unmanaged
export class Call extends Frame {
  /** The client that the hook is called for. */
  get client(): Client { return changetype<Client>(this); }
}
