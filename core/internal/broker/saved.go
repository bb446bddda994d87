package broker

import (
	"math/bits"
	"sync"
)

// saved is input that outlasts its read. Its buffer is recycled, is at most twice the size of
// what has come, and is gone while there is nothing to save.
type saved struct{ buf *[]byte }

// savedPools holds buffers by the logarithm of their capacity.
var savedPools [30]sync.Pool

func (s *saved) bytes() []byte {
	if s.buf == nil {
		return nil
	}
	return *s.buf
}

func (s *saved) append(p []byte) {
	if len(p) == 0 {
		return
	}
	if need := len(s.bytes()) + len(p); need > cap(s.bytes()) {
		class := bits.Len(uint(max(need, 256) - 1))
		grown, _ := savedPools[class].Get().(*[]byte)
		if grown == nil {
			grown = new(make([]byte, 0, 1<<class))
		}
		*grown = append((*grown)[:0], s.bytes()...)
		s.keep(0)
		s.buf = grown
	}
	*s.buf = append(*s.buf, p...)
}

// keep drops all but the last n bytes.
func (s *saved) keep(n int) {
	switch b := s.bytes(); {
	case b == nil, n == len(b):
	case n > 0:
		*s.buf = b[:copy(b, b[len(b)-n:])]
	default:
		savedPools[bits.Len(uint(cap(b)-1))].Put(s.buf)
		s.buf = nil
	}
}
