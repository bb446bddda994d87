package session

import (
	"slices"
	"sync"

	"github.com/weirmq/weir/core/internal/store"
)

// Output holds the bytes that wait to be written to a connection. It uses no memory when empty.
//
// Output is also the only place that keeps a packet from being sent before a record is on disk: Hold ties all later
// bytes to an LSN, and Ready stops at the first byte whose LSN is not durable yet.
//
// The bytes that Ready returns do not move until Advance, so the caller can write them without the lock while other
// goroutines append.
type Output struct {
	head, tail *chunk
	size       int
	hold       store.LSN
}

// chunk is one buffer in an Output's linked list.
type chunk struct {
	buf  []byte
	sent int32
	// continued is how many bytes at the start of buf may belong to a packet that began in an earlier chunk.
	continued int32
	copied    int32  // the bytes in earlier chunks, counted from the last shared payload, up to maxCopied
	warm      uint32 // how many bytes of buf have been brought into the CPU cache
	index     uint32 // one more than the previous chunk's, unless the chunk was inserted
	ordered   bool   // a packet that must not be overtaken ends in this chunk; see overtake.go
	// after must be durable before the chunk is written.
	after   store.LSN
	next    *chunk
	message *store.Message // set if buf is this message's payload; keeps it in the store's cache
	pool    *sync.Pool     // nil if buf is larger than any of chunkSizes
}

var (
	chunkSizes = [...]int{2 << 10, 16 << 10, 64 << 10}
	chunkPools [len(chunkSizes)]sync.Pool
	// headPool has the small chunks for the packet headers between shared payloads. sharedPool has chunks without a
	// buffer of their own, which point at a shared payload.
	headPool, sharedPool sync.Pool
)

// Len returns the number of unwritten bytes.
func (o *Output) Len() int { return o.size }

// Hold keeps the bytes that are appended from now on from being written until lsn is durable.
func (o *Output) Hold(lsn store.LSN) {
	if lsn <= o.hold {
		return
	}
	o.hold = lsn
	// Each new LSN normally starts a new chunk. Behind a full socket, that would make many nearly empty chunks, so
	// the last chunk is held for the new LSN too. This delays bytes that could not be written yet anyway. Near the
	// head of the list, the same trick could delay them for ever.
	if o.tail != nil && o.tail.index-o.head.index >= 4 {
		o.tail.after = lsn
	}
}

// Held reports whether the first unwritten byte waits for an LSN that is not durable yet.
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

// warmUp clears the next n bytes, which brings them into this core's cache in one go. Another core may have read them
// last, and a stream of small packets would otherwise stall on each cache line in turn.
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

// headSize is the size of the chunks in headPool.
const headSize = 256

// grow appends a chunk with room for at least n bytes.
func (o *Output) grow(n int) *chunk {
	// A shared payload ends the current chunk, however empty that is. To waste little, the size of a new chunk
	// depends only on the bytes that were copied since the last shared payload.
	if o.tail != nil && o.tail.message != nil && n <= headSize {
		return o.appendChunk(newChunk(&headPool, headSize))
	}
	for class, size := range chunkSizes {
		if size < n || 2*size <= min(o.size, o.copied()) && class < len(chunkSizes)-1 {
			continue
		}
		return o.appendChunk(newChunk(&chunkPools[class], size))
	}
	return o.appendChunk(&chunk{buf: make([]byte, 0, n)})
}

// maxCopied is more than enough for grow to choose the largest chunk.
const maxCopied = 1 << 20

func (o *Output) copied() int {
	if o.tail == nil || o.tail.message != nil {
		return 0
	}
	return min(int(o.tail.copied)+len(o.tail.buf), maxCopied)
}

func (o *Output) appendChunk(c *chunk) *chunk {
	c.after, c.copied = o.hold, int32(o.copied())
	if o.tail == nil {
		o.head = c
	} else {
		o.tail.next, c.index = c, o.tail.index+1
	}
	o.tail = c
	return c
}

// extend updates c, a chunk from reserve, after the caller has appended to its buffer.
func (o *Output) extend(c *chunk, buf []byte) {
	o.size += len(buf) - len(c.buf)
	c.buf = buf
}

func (o *Output) write(p []byte) {
	for len(p) > 0 {
		c := o.tail
		if c == nil || len(c.buf) == cap(c.buf) || c.after != o.hold {
			c = o.grow(min(len(p), chunkSizes[len(chunkSizes)-1]))
			c.continued = int32(min(len(p), cap(c.buf)))
		}
		n := min(len(p), cap(c.buf)-len(c.buf))
		o.extend(c, append(c.buf, p[:n]...))
		p = p[n:]
	}
}

// appendShared appends the payload of a kept message without copying it.
func (o *Output) appendShared(m *store.Message) {
	c := o.appendChunk(newChunk(&sharedPool, 0))
	c.buf, c.message, c.continued = slices.Clip(m.Payload), m, int32(len(m.Payload))
	o.size += len(m.Payload)
}

// Ready fills dst, up to its capacity, with the bytes that may be written. If it stops at bytes that are held, it
// also returns the LSN that those bytes wait for.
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
		if left := len(c.buf) - int(c.sent); n < left {
			c.sent += int32(n)
			return
		}
		n -= len(c.buf) - int(c.sent)
		o.head = c.next
		if c.message != nil {
			c.buf = nil
		}
		if c.pool != nil {
			*c = chunk{buf: c.buf[:0], pool: c.pool}
			c.pool.Put(c)
		}
	}
	o.tail = nil
}
