package session

import (
	"slices"
	"sync"

	"github.com/weirmq/weir/core/internal/store"
)

// Output is the bytes that await writing to a connection. It holds no memory when empty.
//
// It is also the one place where "not before it is on disk" is enforced: Hold ties all
// later bytes to an LSN, and Ready stops at the first that is not yet durable.
//
// Bytes returned by Ready stay in place until Advance, so they can be written unlocked
// while others append.
type Output struct {
	head, tail *chunk
	size       int
	hold       store.LSN
}

type chunk struct {
	buf    []byte
	sent   int
	copied int    // the bytes before it, back to the last shared payload
	warm   uint32 // how much of buf has been brought into the cache
	place  uint32 // counts along the output
	after  store.LSN
	next   *chunk
	of     *store.Message // keeps a shared message in the store's cache
	pool   *sync.Pool     // nil if buf is oversized
}

var (
	chunkSizes = [...]int{2 << 10, 16 << 10, 64 << 10}
	chunkPools [len(chunkSizes)]sync.Pool
	// headPool has the small chunks that stand between shared payloads, and sharedPool those without a buffer.
	headPool, sharedPool sync.Pool
)

// Len returns the number of bytes.
func (o *Output) Len() int { return o.size }

// Hold keeps what is appended from now on until lsn is durable.
func (o *Output) Hold(lsn store.LSN) {
	if lsn <= o.hold {
		return
	}
	o.hold = lsn
	// Behind a full socket, a chunk for each LSN would be mostly empty. Holding earlier bytes
	// longer is harmless there; near the head it could hold them for ever.
	if o.tail != nil && o.tail.place-o.head.place >= 4 {
		o.tail.after = lsn
	}
}

// Held reports whether the next byte waits for the disk.
func (o *Output) Held(durable store.LSN) bool { return o.head != nil && o.head.after > durable }

// reserve returns the last chunk, with room for n more bytes.
func (o *Output) reserve(n int) *chunk {
	c := o.tail
	if c == nil || cap(c.buf)-len(c.buf) < n || c.after != o.hold {
		c = o.grow(n)
	}
	if len(c.buf)+n > int(c.warm) && o.size > 0 {
		c.warmUp(n + min(4*o.size, 4<<10))
	}
	return c
}

// warmUp claims the next n bytes for this core's cache at once. Another core may have read them
// last, and a stream of small packets would wait for one line after the other.
func (c *chunk) warmUp(n int) {
	room := c.buf[:min(len(c.buf)+n, cap(c.buf))]
	clear(room[len(c.buf):])
	c.warm = uint32(len(room))
}

func newChunk(pool *sync.Pool, size int) *chunk {
	c, _ := pool.Get().(*chunk)
	if c == nil {
		c = &chunk{buf: make([]byte, 0, size), pool: pool}
	}
	return c
}

const headSize = 256

func (o *Output) grow(n int) *chunk {
	// A shared payload ends a chunk however empty, so a chunk is only as large as what was copied since the last.
	if o.tail != nil && o.tail.of != nil && n <= headSize {
		return o.link(newChunk(&headPool, headSize))
	}
	for class, size := range chunkSizes {
		if size < n || 2*size <= min(o.size, o.copied()) && class < len(chunkSizes)-1 {
			continue
		}
		return o.link(newChunk(&chunkPools[class], size))
	}
	return o.link(&chunk{buf: make([]byte, 0, n)})
}

func (o *Output) copied() int {
	if o.tail == nil || o.tail.of != nil {
		return 0
	}
	return o.tail.copied + len(o.tail.buf)
}

func (o *Output) link(c *chunk) *chunk {
	c.after, c.copied = o.hold, o.copied()
	if o.tail == nil {
		o.head = c
	} else {
		o.tail.next, c.place = c, o.tail.place+1
	}
	o.tail = c
	return c
}

// extend takes the result of appending to the reserved chunk's buffer.
func (o *Output) extend(c *chunk, buf []byte) {
	o.size += len(buf) - len(c.buf)
	c.buf = buf
}

func (o *Output) write(p []byte) {
	for len(p) > 0 {
		c := o.tail
		if c == nil || len(c.buf) == cap(c.buf) || c.after != o.hold {
			c = o.grow(min(len(p), chunkSizes[len(chunkSizes)-1]))
		}
		n := min(len(p), cap(c.buf)-len(c.buf))
		o.extend(c, append(c.buf, p[:n]...))
		p = p[n:]
	}
}

// share appends the payload of a kept message, without copying it.
func (o *Output) share(m *store.Message) {
	c := o.link(newChunk(&sharedPool, 0))
	c.buf, c.of = slices.Clip(m.Payload), m
	o.size += len(m.Payload)
}

// Ready fills dst, up to its capacity, with the bytes that may be written. If it stops at
// bytes that are held, it returns the LSN that they wait for.
func (o *Output) Ready(dst [][]byte, durable store.LSN) (ready [][]byte, awaited store.LSN) {
	for c := o.head; c != nil && len(dst) < cap(dst); c = c.next {
		if c.after > durable {
			return dst, c.after
		}
		dst = append(dst, c.buf[c.sent:])
	}
	return dst, 0
}

// Advance drops the first n bytes.
func (o *Output) Advance(n int) {
	o.size -= n
	for c := o.head; c != nil; c = o.head {
		if left := len(c.buf) - c.sent; n < left {
			c.sent += n
			return
		}
		n -= len(c.buf) - c.sent
		o.head = c.next
		if c.of != nil {
			c.buf = nil
		}
		if c.pool != nil {
			*c = chunk{buf: c.buf[:0], pool: c.pool}
			c.pool.Put(c)
		}
	}
	o.tail = nil
}
