package wasm

import (
	"fmt"
	"unsafe"

	"github.com/tetratelabs/wazero/experimental"
	"golang.org/x/sys/unix"
)

// memory is an instance's linear memory. It is mapped once, at its maximum size, outside Go's heap.
// So it never moves, uses only the pages that are touched, and is returned to the system as soon as
// it is released. No pointer into it may outlive a call, since it can be unmapped.
type memory struct {
	mapping []byte
	// bytes is the part of mapping that the guest has grown its memory to.
	bytes []byte
	// refused is set if the guest has asked for more memory than the limit during the current call.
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

// Free implements experimental.LinearMemory. It does nothing, because wazero does not call it after
// every failed instantiation. release unmaps the memory instead.
func (m *memory) Free() {}

// span returns the guest's memory for an i32 address and an i32 length. It traps if they are out of bounds.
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
