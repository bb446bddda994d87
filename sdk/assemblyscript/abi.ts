// The raw definitions of version 1 of the Wasm ABI.

/** Where each part of the frame is. */
export const enum Offset {
  Hook = 0,
  Flags = 2,
  Qos = 4,
  Version = 5,
  Size = 8,
  ClientId = 12,
  Username = 20,
  Topic = 28,
  Data = 36,
}

export const enum Flag {
  Retain = 1,
  Will = 2,
  Granted = 4,
  Password = 8,
  CleanStart = 16,
  Reauthentication = 32,
  Resumed = 64,
  Attributes = 128,
  Properties = 256,
}

export const enum Field {
  Reason = 1,
  Note = 2,
  Address = 3,
  Listener = 4,
  Certificate = 5,
  Attributes = 6,
  Username = 7,
  Expires = 8,
  KeepAlive = 9,
  SessionExpiry = 10,
  AuthMethod = 11,
  AuthData = 12,
  AuthState = 13,
  Group = 14,
  Qos = 15,
  Retain = 16,
  Topic = 17,
  Payload = 18,
  UserProperties = 19,
  ContentType = 20,
  ResponseTopic = 21,
  CorrelationData = 22,
  MessageExpiry = 23,
  PayloadUtf8 = 24,
  Cause = 25,
  Time = 26,
}

@external("weir", "declare_filter")
export declare function declare_filter(text: usize, length: i32): void;
@external("weir", "declare_method")
export declare function declare_method(text: usize, length: i32): void;
@external("weir", "declare_hooks")
export declare function declare_hooks(hooks: i32): void;
@external("weir", "declare_stable")
export declare function declare_stable(hooks: i32): void;
@external("weir", "setting")
export declare function setting(key: usize, keyLength: i32, out: usize, capacity: i32): i32;
@external("weir", "log")
export declare function log(level: i32, text: usize, length: i32): void;
@external("weir", "now")
export declare function now(): i64;
@external("weir", "random")
export declare function random(out: usize, length: i32): void;
@external("weir", "get")
export declare function get(field: Field, out: usize, capacity: i32): i32;
@external("weir", "get_int")
export declare function get_int(field: Field): i64;
@external("weir", "set")
export declare function set(field: Field, value: usize, length: i32): void;
@external("weir", "set_int")
export declare function set_int(field: Field, value: i64): void;
@external("weir", "state_get")
export declare function state_get(key: usize, keyLength: i32, out: usize, capacity: i32): i32;
@external("weir", "state_set")
export declare function state_set(key: usize, keyLength: i32, value: usize, length: i32, ttl: i64): i32;
@external("weir", "state_delete")
export declare function state_delete(key: usize, keyLength: i32): void;
@external("weir", "state_increment")
export declare function state_increment(key: usize, keyLength: i32, delta: i64, ttl: i64, sum: usize): i32;
@external("weir", "count")
export declare function count(name: usize, length: i32, delta: i64): i32;
@external("weir", "publish")
export declare function publish(topic: usize, topicLength: i32, payload: usize, length: i32, qos: i32, retain: bool): i32;
