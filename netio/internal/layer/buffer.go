package layer

import (
	"math/bits"
	"sync"
)

// Buffer is a queue of bytes whose memory goes back to a pool whenever it is empty.
type Buffer struct{ block *block }

type block struct {
	data  []byte
	start int
}

// Block sizes are smallest times a power of two. Two of the sizes are a little over 16 KiB and 64
// KiB, which fit a TLS record and a socket read with their overhead.
const smallest = 288

var pools [10]sync.Pool

func class(size int) int { return bits.Len(uint(max(size, 1)-1) / smallest) }

// Bytes returns the content, which is valid until the next change.
func (b *Buffer) Bytes() []byte {
	if b.block == nil {
		return nil
	}
	return b.block.data[b.block.start:]
}

// Len returns the size of the content.
func (b *Buffer) Len() int { return len(b.Bytes()) }

// Room returns at least n bytes of free space after the content. Write to that space, and then call Extend.
func (b *Buffer) Room(n int) []byte {
	if b.block == nil || cap(b.block.data)-len(b.block.data) < n {
		content, c := b.Bytes(), class(b.Len()+n)
		var next *block
		if c < len(pools) {
			next, _ = pools[c].Get().(*block)
		}
		if next == nil {
			next = &block{data: make([]byte, 0, smallest<<c)}
		}
		next.data = append(next.data, content...)
		b.Reset()
		b.block = next
	}
	data := b.block.data
	return data[len(data):cap(data)]
}

// Extend adds the first n bytes of Room to the content.
func (b *Buffer) Extend(n int) { b.block.data = b.block.data[:len(b.block.data)+n] }

// Append adds p to the content.
func (b *Buffer) Append(p []byte) {
	if len(p) > 0 {
		b.Extend(copy(b.Room(len(p)), p))
	}
}

// Drop removes the first n bytes.
func (b *Buffer) Drop(n int) {
	if n == b.Len() {
		b.Reset()
	} else {
		b.block.start += n
	}
}

// Take moves the content to a new buffer, and leaves b empty.
func (b *Buffer) Take() (taken Buffer) {
	taken, *b = *b, Buffer{}
	return taken
}

// Reset removes everything.
func (b *Buffer) Reset() {
	if k := b.block; k != nil {
		b.block, k.data, k.start = nil, k.data[:0], 0
		if c := class(cap(k.data)); c < len(pools) {
			pools[c].Put(k)
		}
	}
}
