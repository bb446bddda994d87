import { encode } from "./transfer";

/** Returns a string as UTF-8. */
export function utf8(text: string): Uint8Array {
  return Uint8Array.wrap(String.UTF8.encode(text, false, String.UTF8.ErrorMode.REPLACE));
}

/**
 * A view of bytes or UTF-8 text in the frame. It is valid until the hook returns, so keep the
 * result of `toString()` or `toBytes()` instead. Only those two methods allocate.
 */
@unmanaged @final
export class Span {
  private readonly address: usize;
  /** The length in bytes. */
  readonly length: i32;

  /** Returns a byte, or -1 if the index is outside the span. */
  at(index: i32): i32 {
    return <u32>index < <u32>this.length ? load<u8>(this.address + index) : -1;
  }

  /** Returns the index of the first occurrence of byte, or -1. */
  indexOf(byte: i32): i32 {
    for (let i = 0; i < this.length; i++) {
      if (this.at(i) == byte) return i;
    }
    return -1;
  }

  /** Reports whether the span has the same content as a Span, a Uint8Array or a string. */
  equals<T>(other: T): bool {
    return lengthOf(other) == this.length && this.holds(other, 0);
  }

  /** Reports whether the span begins with a Span, a Uint8Array or a string. */
  startsWith<T>(prefix: T): bool {
    return lengthOf(prefix) <= this.length && this.holds(prefix, 0);
  }

  /** Reports whether the span ends with a Span, a Uint8Array or a string. */
  endsWith<T>(suffix: T): bool {
    const start = this.length - lengthOf(suffix);
    return start >= 0 && this.holds(suffix, start);
  }

  /**
   * Compares with a secret, in a time that depends only on this span's length. An empty secret
   * equals nothing, so a missing setting admits nobody.
   */
  equalsSecret(secret: Uint8Array): bool {
    if (secret.length == 0) return false;
    let difference = this.length ^ secret.length;
    for (let i = 0; i < this.length; i++) {
      difference |= this.at(i) ^ secret[i % secret.length];
    }
    return difference == 0;
  }

  /** Returns a copy as text. */
  toString(): string {
    return String.UTF8.decodeUnsafe(this.address, this.length);
  }

  /** Returns a copy as bytes. */
  toBytes(): Uint8Array {
    const bytes = new Uint8Array(this.length);
    memory.copy(bytes.dataStart, this.address, this.length);
    return bytes;
  }

  private holds<T>(part: T, start: i32): bool {
    let address: usize;
    if (isString<T>()) address = encode(changetype<string>(part)).address;
    else if (part instanceof Span) address = changetype<Span>(part).address;
    else address = changetype<Uint8Array>(part).dataStart;
    return memory.compare(this.address + start, address, lengthOf(part)) == 0;
  }
}

function lengthOf<T>(value: T): i32 {
  if (isString<T>()) return String.UTF8.byteLength(changetype<string>(value));
  else if (value instanceof Span) return changetype<Span>(value).length;
  else if (value instanceof Uint8Array) return changetype<Uint8Array>(value).length;
  else ERROR("a Span compares with a Span, a Uint8Array or a string");
  return unreachable();
}
