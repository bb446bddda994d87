import { Field } from "./abi";
import { encode, getBytes, setBytes } from "./transfer";

/** A name and a value. */
export class Pair {
  constructor(public name: string, public value: string) {}
}

/** An ordered list in which a name may repeat. It is a copy, so changes take effect only when it is set again. */
export class Pairs {
  /** The pairs, in order. */
  items: Pair[] = [];

  /** Returns the first value of a name, or null. */
  get(name: string): string | null {
    for (let i = 0; i < this.items.length; i++) {
      if (this.items[i].name == name) return this.items[i].value;
    }
    return null;
  }

  /** Appends a pair, and returns the list. */
  add(name: string, value: string): Pairs {
    this.items.push(new Pair(name, value));
    return this;
  }

  /** Removes every value of a name, and returns the list. */
  delete(name: string): Pairs {
    const kept: Pair[] = [];
    for (let i = 0; i < this.items.length; i++) {
      if (this.items[i].name != name) kept.push(this.items[i]);
    }
    this.items = kept;
    return this;
  }

  /** Replaces all the values of a name with value, and returns the list. */
  set(name: string, value: string): Pairs {
    return this.delete(name).add(name, value);
  }
}

export function getPairs(field: Field): Pairs {
  const bytes = getBytes(field), pairs = new Pairs();
  for (let at = 0; at < bytes.length; ) {
    const name = textAt(bytes, at);
    at += 4 + load<i32>(bytes.dataStart + at);
    pairs.add(name, textAt(bytes, at));
    at += 4 + load<i32>(bytes.dataStart + at);
  }
  return pairs;
}

function textAt(bytes: Uint8Array, at: i32): string {
  return String.UTF8.decodeUnsafe(bytes.dataStart + at + 4, load<i32>(bytes.dataStart + at));
}

export function setPairs(field: Field, pairs: Pairs): void {
  const items = pairs.items;
  let size = 0;
  for (let i = 0; i < items.length; i++) {
    size += 8 + String.UTF8.byteLength(items[i].name) + String.UTF8.byteLength(items[i].value);
  }
  const bytes = new Uint8Array(size);
  for (let i = 0, at = bytes.dataStart; i < items.length; i++) {
    at = put(put(at, items[i].name), items[i].value);
  }
  setBytes(field, bytes);
}

function put(at: usize, value: string): usize {
  const text = encode(value);
  store<i32>(at, text.length);
  memory.copy(at + 4, text.address, text.length);
  return at + 4 + text.length;
}
