package inputbudget

import (
	"math/bits"
	"sync"
)

// Buffer holds one connection's input between reads. It grows with the bytes that have arrived, is charged to
// the budget if it is large, and has no memory while it is empty. It is one pointer, since every connection has one.
type Buffer struct{ buf *[]byte }

// pools holds the free buffers whose capacity is a power of two, by the logarithm of the capacity.
var pools [30]sync.Pool

// Bytes returns the contents, which are valid until the buffer next changes.
func (s *Buffer) Bytes() []byte {
	if s.buf == nil {
		return nil
	}
	return *s.buf
}

// Charged returns how many bytes the budget is charged for the buffer.
func (s *Buffer) Charged() int {
	if n := cap(s.Bytes()); n > Uncharged {
		return n
	}
	return 0
}

// Append adds p to the contents.
func (s *Buffer) Append(budget *Budget, p []byte) {
	if len(p) == 0 {
		return
	}
	if need := len(s.Bytes()) + len(p); need > cap(s.Bytes()) {
		s.Grow(budget, need)
	}
	*s.buf = append(*s.buf, p...)
}

// Grow moves the contents to memory with room for size bytes in all.
func (s *Buffer) Grow(budget *Budget, size int) { s.replace(budget, s.Bytes(), size) }

// replace makes a copy of contents the buffer, with room for size bytes. The room is rounded up to a power of two,
// unless the budget is under pressure.
func (s *Buffer) replace(budget *Budget, contents []byte, size int) {
	var next Buffer
	if size > Uncharged && budget.UnderPressure() {
		next.buf = new(make([]byte, 0, size))
	} else {
		next.buf = pooled(size)
	}
	*next.buf = append((*next.buf)[:0], contents...)
	budget.Charge(next.Charged() - s.Charged())
	s.recycle()
	*s = next
}

func pooled(size int) *[]byte {
	class := bits.Len(uint(max(size, 256) - 1))
	if buf, ok := pools[class].Get().(*[]byte); ok {
		return buf
	}
	return new(make([]byte, 0, 1<<class))
}

// KeepLast drops all but the last n bytes.
func (s *Buffer) KeepLast(budget *Budget, n int) {
	switch b := s.Bytes(); {
	case b == nil, n == len(b):
	case n == 0:
		budget.Charge(-s.Charged())
		s.recycle()
	case n < s.Charged()/4:
		s.replace(budget, b[len(b)-n:], n)
	default:
		*s.buf = b[:copy(b, b[len(b)-n:])]
	}
}

func (s *Buffer) recycle() {
	if size := uint(cap(s.Bytes())); bits.OnesCount(size) == 1 {
		pools[bits.Len(size-1)].Put(s.buf)
	}
	s.buf = nil
}

// Discard empties the buffer without reusing its memory, since the packet that is being handled may still lie in it.
func (s *Buffer) Discard(budget *Budget) {
	budget.Charge(-s.Charged())
	s.buf = nil
}
