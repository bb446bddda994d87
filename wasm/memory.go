package wasm

import (
	"fmt"
	"unsafe"

	"github.com/tetratelabs/wazero/experimental"
	"golang.org/x/sys/unix"
)

// memory is an instance's linear memory. It is mapped once, at its limit, outside Go's heap: so it
// never moves, takes only the pages that are touched, and goes back to the system at once.
// Nothing may point into it after a call, since it can be unmapped.
type memory struct {
	mapping []byte
	// bytes is the part that the guest has.
	bytes []byte
	// refused tells that the guest has asked for more than the limit during this call.
	refused bool
}

func (m *memory) reserve(limit int64) (err error) {
	m.mapping, err = unix.Mmap(-1, 0, int(limit), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return fmt.Errorf("cannot map %s of memory for it: %w", size(limit), err)
	}
	return nil
}

func (m *memory) release() error {
	mapping := m.mapping
	*m = memory{}
	return unix.Munmap(mapping)
}

// Allocate implements experimental.MemoryAllocator.
func (m *memory) Allocate(_, _ uint64) experimental.LinearMemory { return m }

// Reallocate implements experimental.LinearMemory.
func (m *memory) Reallocate(size uint64) []byte {
	if size > uint64(len(m.mapping)) {
		m.refused = true
		return nil
	}
	m.bytes = m.mapping[:size:size]
	return m.bytes
}

// Free implements experimental.LinearMemory. It leaves the work to release, because wazero does not
// call it for every instantiation that fails.
func (m *memory) Free() {}

// span returns the bytes that two i32 arguments name, or traps.
func (m *memory) span(address, length uint64) []byte {
	start, n := uint64(uint32(address)), uint64(uint32(length))
	if n == 0 {
		return nil
	}
	if start+n > uint64(len(m.bytes)) {
		panic(trapf("it passed %d bytes at address %#x, which is outside its memory", n, start))
	}
	return m.bytes[start : start+n : start+n]
}

// borrow returns b as a string, which is valid for as long as b does not change.
func borrow(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
