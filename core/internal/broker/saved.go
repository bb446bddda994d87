package broker

import (
	"math/bits"
	"sync"
)

// saved is input that outlasts its read. Its buffer follows what has come, is charged to the
// intake if it is large, and is gone while there is nothing to save.
type saved struct{ buf *[]byte }

// savedPools holds the buffers whose capacity is a power of two, by its logarithm.
var savedPools [30]sync.Pool

func (s *saved) bytes() []byte {
	if s.buf == nil {
		return nil
	}
	return *s.buf
}

// charge is what the buffer costs the intake.
func (s *saved) charge() int {
	if n := cap(s.bytes()); n > smallInput {
		return n
	}
	return 0
}

func (s *saved) append(in *intake, p []byte) {
	if len(p) == 0 {
		return
	}
	if need := len(s.bytes()) + len(p); need > cap(s.bytes()) {
		s.move(in, s.bytes(), need)
	}
	*s.buf = append(*s.buf, p...)
}

// move puts b in a new buffer with room for size bytes. That doubles, unless memory is short.
func (s *saved) move(in *intake, b []byte, size int) {
	var next saved
	class := bits.Len(uint(max(size, 256) - 1))
	if size > smallInput && in.tight.Load() {
		next.buf = new(make([]byte, 0, size))
	} else if next.buf, _ = savedPools[class].Get().(*[]byte); next.buf == nil {
		next.buf = new(make([]byte, 0, 1<<class))
	}
	*next.buf = append((*next.buf)[:0], b...)
	in.charge(next.charge() - s.charge())
	s.recycle()
	*s = next
}

// keep drops all but the last n bytes.
func (s *saved) keep(in *intake, n int) {
	switch b := s.bytes(); {
	case b == nil, n == len(b):
	case n == 0:
		in.charge(-s.charge())
		s.recycle()
	case n < s.charge()/4:
		s.move(in, b[len(b)-n:], n)
	default:
		*s.buf = b[:copy(b, b[len(b)-n:])]
	}
}

func (s *saved) recycle() {
	if size := uint(cap(s.bytes())); bits.OnesCount(size) == 1 {
		savedPools[bits.Len(size-1)].Put(s.buf)
	}
	s.buf = nil
}

// abandon does not recycle the buffer, since the packet being handled may lie in it.
func (s *saved) abandon(in *intake) {
	in.charge(-s.charge())
	s.buf = nil
}
