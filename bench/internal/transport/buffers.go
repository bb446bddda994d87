package transport

// Buffers keeps a few buffers for reuse, so that a connection needs a buffer only while it has data
// to keep. It is not safe for concurrent use.
type Buffers struct {
	free  [][]byte
	bytes int
}

const maxSpareBuffers, maxSpareBytes = 1024, 64 << 20

// Get returns an empty buffer, which may be nil.
func (b *Buffers) Get() []byte {
	last := len(b.free) - 1
	if last < 0 {
		return nil
	}
	buf := b.free[last]
	b.free[last], b.free, b.bytes = nil, b.free[:last], b.bytes-cap(buf)
	return buf
}

// Put takes a buffer that is no longer in use.
func (b *Buffers) Put(buf []byte) {
	if len(b.free) < maxSpareBuffers && b.bytes+cap(buf) <= maxSpareBytes {
		b.free, b.bytes = append(b.free, buf[:0]), b.bytes+cap(buf)
	}
}
