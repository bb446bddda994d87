// Replaces the functions that the standard library would import from JavaScript. asconfig.json
// refers to them.

import * as abi from "./abi";
import { Level, log as write } from "./host";

const MAX_UNITS = 1024; // UTF-16 units of a message or file name; each takes at most 3 bytes of UTF-8
const LINE = memory.data(2 * 3 * MAX_UNITS + 64);

/**
 * Logs a failed assertion or a throw, and traps. It may run when the heap or the stack is
 * exhausted, so it allocates nothing and holds no references.
 */
@global
function weirAbort(message: string | null = null, file: string | null = null, line: u32 = 0, column: u32 = 0): void {
  let end = putText(LINE, changetype<usize>("abort: "));
  if (__stack_pointer < __data_end) {
    end = putText(end, changetype<usize>("stack overflow")); // the compiler's own check passes no text
  } else {
    end = putText(end, changetype<usize>(message));
    end = putText(putText(end, changetype<usize>(" at ")), changetype<usize>(file));
    end = putPosition(putPosition(end, line), column);
  }
  abi.log(Level.Error, LINE, <i32>(end - LINE));
  unreachable();
}

function putText(at: usize, text: usize): usize {
  if (!text) return at;
  const units = load<i32>(text - 4) >> 1; // an object's size in bytes is stored just before the object
  return at + String.UTF8.encodeUnsafe(text, min(units, MAX_UNITS), at, false, String.UTF8.ErrorMode.REPLACE);
}

function putPosition(at: usize, position: u32): usize {
  store<u8>(at++, 0x3a); // ":"
  let unit: u32 = 1;
  while (position / unit >= 10) unit *= 10;
  for (; unit > 0; unit /= 10) store<u8>(at++, 0x30 + ((position / unit) % 10));
  return at;
}

@global
function weirTrace(message: string, n: i32 = 0, a: f64 = 0, b: f64 = 0, c: f64 = 0, d: f64 = 0, e: f64 = 0): void {
  write(Level.Debug, n > 0 ? message + " " + [a, b, c, d, e].slice(0, n).join(" ") : message);
}

@global
function weirSeed(): f64 {
  const seed = memory.data(8, 8);
  abi.random(seed, 8);
  return <f64>load<u64>(seed);
}

@global
namespace weirConsole {
  export function debug(line: string = ""): void { write(Level.Debug, line); }
  export function log(line: string = ""): void { write(Level.Info, line); }
  export function info(line: string = ""): void { write(Level.Info, line); }
  export function warn(line: string = ""): void { write(Level.Warn, line); }
  export function error(line: string = ""): void { write(Level.Error, line); }
}
