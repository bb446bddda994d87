package layer

import "sync"

// Vector is a pooled argument for netio.Conn.Write. A slice on the stack would escape to the heap,
// and so allocate.
type Vector struct{ Bufs [][]byte }

var vectors = sync.Pool{New: func() any { return new(Vector) }}

// NewVector returns an empty vector.
func NewVector() *Vector {
	v, _ := vectors.Get().(*Vector)
	return v
}

// Release returns v to the pool.
func (v *Vector) Release() {
	clear(v.Bufs)
	v.Bufs = v.Bufs[:0]
	vectors.Put(v)
}

// Cursor iterates over the buffers of a Write without changing them.
type Cursor struct {
	head []byte
	rest [][]byte
	// Left is how many bytes remain.
	Left int
}

// NewCursor returns a cursor at the start of bufs.
func NewCursor(bufs [][]byte) Cursor {
	c := Cursor{rest: bufs}
	for _, b := range bufs {
		c.Left += len(b)
	}
	return c
}

// Next returns the next contiguous bytes: at least one, and at most limit. Left must not be 0.
func (c *Cursor) Next(limit int) []byte {
	for len(c.head) == 0 {
		c.head, c.rest = c.rest[0], c.rest[1:]
	}
	piece := c.head[:min(limit, len(c.head))]
	c.head, c.Left = c.head[len(piece):], c.Left-len(piece)
	return piece
}
