// The host functions: the services that the broker offers to a plugin.

import * as abi from "./abi";
import { Hook } from "./client";
import { decode, encode } from "./transfer";

/** The result of a request to the broker. */
export enum Status {
  Ok = 0,
  /** The state, the counters or the queue of messages is full. */
  Full = -2,
  /** An argument is invalid. */
  Invalid = -3,
  /** This hook may not publish. */
  Forbidden = -4,
}

/** The severity of a log line. */
export enum Level { Debug, Info, Warn, Error }

/**
 * In weir_init, adds a filter for the topics that weir_transform is called for. A plugin with a
 * transform needs at least one filter. Besides using MQTT's wildcards, a filter may begin with "#/"
 * to match any leading levels, as in "#/raw".
 */
export function declareFilter(filter: string): void {
  const text = encode(filter);
  abi.declare_filter(text.address, text.length);
}

/** In weir_init, adds an MQTT 5 Authentication Method that weir_authenticate supports. */
export function declareMethod(method: string): void {
  const text = encode(method);
  abi.declare_method(text.address, text.length);
}

/** In weir_init, makes the broker call only these of the exported hooks. */
export function declareHooks(hooks: Hook): void {
  abi.declare_hooks(hooks);
}

/**
 * In weir_init, declares that the verdicts of the publish or receive hook depend only on the
 * settings, the client, the topic, the QoS and the retain flag. The broker may then cache an
 * allowed access until the next reload.
 */
export function declareStable(hooks: Hook): void {
  abi.declare_stable(hooks);
}

/** Returns a value from the plugin's configuration, or null. */
export function setting(key: string): string | null {
  const value = settingBytes(key);
  return value ? decode(value) : null;
}

/** Returns a value from the plugin's configuration exactly as it was given, or null. */
export function settingBytes(key: string): Uint8Array | null {
  const text = encode(key), length = abi.setting(text.address, text.length, 0, 0);
  if (length < 0) return null;
  const value = new Uint8Array(length);
  abi.setting(text.address, text.length, value.dataStart, length);
  return value;
}

/** Writes a line to the broker's log. Lines are cut at 4 KiB and limited in rate. */
export function log(level: Level, line: string): void {
  const text = encode(line);
  abi.log(level, text.address, text.length);
}

/** Returns Unix time in milliseconds. `Date.now` is not available. */
export function now(): i64 {
  return abi.now();
}

/** Returns cryptographically secure random bytes. */
export function random(length: i32): Uint8Array {
  const bytes = new Uint8Array(length);
  abi.random(bytes.dataStart, length);
  return bytes;
}

/** Adds to a counter. A plugin may have 256 counters, with names of up to 64 letters, digits and underscores. */
export function count(name: string, delta: i64 = 1): Status {
  const text = encode(name);
  return abi.count(text.address, text.length, delta);
}

/**
 * Queues a message. No publish or transform hook is called for the message. Publishing is forbidden
 * in weir_init. It is also forbidden in weir_authorize_receive and for a dropped message, so that
 * it cannot cause a loop.
 */
export function publish(topic: string, payload: Uint8Array, qos: i32 = 0, retain: bool = false): Status {
  const text = encode(topic);
  return abi.publish(text.address, text.length, payload.dataStart, payload.length, qos, retain);
}

/** The result of `state.increment`. The sum is valid only if the status is Ok. */
export class Increment {
  constructor(readonly status: Status, readonly sum: i64) {}
}

/**
 * Keys and values in the broker's memory. All instances of a plugin share them, and they survive a
 * reload but not a restart. A ttl is in milliseconds, and 0 means that the key never expires.
 */
export namespace state {
  /** Returns the value of a key, or null. */
  export function get(key: string): Uint8Array | null {
    const text = encode(key);
    // Loop, because another instance may change the value between two calls.
    let length = abi.state_get(text.address, text.length, 0, 0);
    while (length >= 0) {
      const value = new Uint8Array(length);
      length = abi.state_get(text.address, text.length, value.dataStart, length);
      if (length == value.length) return value;
    }
    return null;
  }

  /** Sets a key. */
  export function set(key: string, value: Uint8Array, ttl: i64 = 0): Status {
    const text = encode(key);
    return abi.state_set(text.address, text.length, value.dataStart, value.length, ttl);
  }

  /** Deletes a key. */
  export function remove(key: string): void {
    const text = encode(key);
    abi.state_delete(text.address, text.length);
  }

  /**
   * Adds to a number atomically. The ttl applies only if the key is new. `get` and `set` represent
   * a number as decimal text.
   */
  export function increment(key: string, delta: i64 = 1, ttl: i64 = 0): Increment {
    const text = encode(key), sum = memory.data(8, 8);
    const status = abi.state_increment(text.address, text.length, delta, ttl, sum);
    return new Increment(status, status == Status.Ok ? load<i64>(sum) : 0);
  }
}
