// Moves text and bytes between managed objects and the broker.

import * as abi from "./abi";
import { Field } from "./abi";

/** A reusable buffer for the UTF-8 of a string, so that passing text to the broker creates no garbage. */
@unmanaged
class Scratch {
  address: usize;
  length: i32;
  capacity: i32;

  encode(text: string): Scratch {
    this.length = String.UTF8.byteLength(text);
    if (this.length > this.capacity) {
      if (this.address) heap.free(this.address);
      this.capacity = max(this.length, 256);
      this.address = heap.alloc(this.capacity);
    }
    String.UTF8.encodeUnsafe(changetype<usize>(text), text.length, this.address, false, String.UTF8.ErrorMode.REPLACE);
    return this;
  }
}

/** Returns a string as UTF-8. The result is valid until the next call. */
export function encode(text: string): Scratch {
  return changetype<Scratch>(memory.data(offsetof<Scratch>())).encode(text);
}

export function decode(bytes: Uint8Array): string {
  return String.UTF8.decodeUnsafe(bytes.dataStart, bytes.length);
}

export function getBytes(field: Field): Uint8Array {
  const value = new Uint8Array(max(abi.get(field, 0, 0), 0));
  if (value.length) abi.get(field, value.dataStart, value.length);
  return value;
}

export function getText(field: Field): string {
  return decode(getBytes(field));
}

export function setBytes(field: Field, value: Uint8Array): void {
  abi.set(field, value.dataStart, value.length);
}

export function setText(field: Field, value: string): void {
  const text = encode(value);
  abi.set(field, text.address, text.length);
}
