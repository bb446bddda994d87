// The exports that every plugin has. Its entry file says: export * from "./weir/exports";

import "./builtins";

let buffer: usize = 0;

export function weir_abi_1(): void {}

/** The frame is unmanaged memory, which the collector neither scans nor frees. */
export function weir_buffer(size: usize): usize {
  if (buffer) {
    heap.free(buffer);
    __collect(); // garbage from the last large message would keep the new buffer from its place
  }
  buffer = heap.alloc(size);
  return buffer;
}
