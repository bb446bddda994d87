// The exports that every plugin needs. A plugin's entry file includes them with: export * from
// "./weir/exports";

import "./builtins";

let buffer: usize = 0;

export function weir_abi_1(): void {}

/** Allocates the buffer for frames. It is unmanaged memory, which the garbage collector neither scans nor frees. */
export function weir_buffer(size: usize): usize {
  if (buffer) {
    heap.free(buffer);
    __collect(); // free the garbage of the last large message, so that the new buffer fits
  }
  buffer = heap.alloc(size);
  return buffer;
}
