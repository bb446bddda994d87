package meter

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

var errShort = errors.New("it is cut short or damaged")

// reader is a cursor over part of a module. After its first error it is empty and returns zeros, so
// the caller needs to check for an error only once, at the end.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) fail(err error) {
	r.rest = nil
	if r.err == nil {
		r.err = err
	}
}

func (r *reader) failf(format string, args ...any) { r.fail(fmt.Errorf(format, args...)) }

// finish returns the reader's first error. Unread bytes are an error too.
func (r *reader) finish() error {
	if len(r.rest) > 0 {
		r.failf("it has %d bytes too many", len(r.rest))
	}
	return r.err
}

// since returns the bytes that have been read since r.rest was equal to mark.
func (r *reader) since(mark []byte) []byte { return mark[:len(mark)-len(r.rest)] }

func (r *reader) take(n uint32) []byte {
	if uint64(n) > uint64(len(r.rest)) {
		r.fail(errShort)
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) byte() byte {
	if b := r.take(1); b != nil {
		return b[0]
	}
	return 0
}

func (r *reader) u32() uint32 {
	value, n := binary.Uvarint(r.rest)
	if n <= 0 || n > 5 || value > math.MaxUint32 {
		r.fail(errShort)
		return 0
	}
	r.rest = r.rest[n:]
	return uint32(value)
}

// skipSigned skips a signed number of at most n bytes.
func (r *reader) skipSigned(n int) {
	for range n {
		if r.byte() < 0x80 {
			return
		}
	}
	r.fail(errShort)
}

// count reads a vector's length. wazero allocates memory for that many entries, so count refuses a
// length that exceeds the remaining bytes.
func (r *reader) count() uint32 {
	n := r.u32()
	if uint64(n) > uint64(len(r.rest)) {
		r.fail(errShort)
		return 0
	}
	return n
}

// index reads an index, which must be below limit. The items that the rewriter adds have higher
// indexes, so a guest cannot refer to them.
func (r *reader) index(what string, limit uint32) uint32 {
	i := r.u32()
	if i >= limit {
		r.failf("there is no %s %d", what, i)
		return 0
	}
	return i
}

// sized reads a length, and then that many bytes.
func (r *reader) sized() []byte { return r.take(r.u32()) }

func (r *reader) valueType() byte {
	t := r.byte()
	if !isValueType(t) {
		r.fail(unsupported("the type %#x", t))
	}
	return t
}

func (r *reader) valueTypes() []byte {
	types := r.sized()
	for each := (reader{rest: types}); len(each.rest) > 0; {
		each.valueType()
		if each.err != nil {
			r.fail(each.err)
		}
	}
	return types
}

func isValueType(t byte) bool {
	return t >= typeV128 && t <= typeI32 || t == typeFuncRef || t == typeExternRef
}

// limits reads the bounds of a table or a memory.
func (r *reader) limits() (least, most uint32) {
	switch flags := r.byte(); flags {
	case 0:
		return r.u32(), math.MaxUint32
	case 1:
		return r.u32(), r.u32()
	default:
		r.fail(unsupported("a shared or 64-bit memory or table"))
		return 0, 0
	}
}

func unsupported(format string, args ...any) error {
	return fmt.Errorf("it uses %s, which is not part of WebAssembly 2.0; build it without threads, exceptions, tail calls, GC and relaxed SIMD",
		fmt.Sprintf(format, args...))
}

func appendU32(b []byte, n uint32) []byte { return binary.AppendUvarint(b, uint64(n)) }

// appendPositive appends n, which must not be negative, in the encoding for signed numbers.
func appendPositive(b []byte, n int) []byte {
	for ; n >= 0x40; n >>= 7 {
		b = append(b, byte(n)|0x80)
	}
	return append(b, byte(n))
}

func appendSized(b, content []byte) []byte {
	return append(appendU32(b, uint32(len(content))), content...)
}

// vector holds the encoded entries of a section.
type vector struct {
	n       uint32
	entries []byte
}

// add appends an entry, and returns its position.
func (v *vector) add(entry ...byte) uint32 {
	v.entries = append(v.entries, entry...)
	v.n++
	return v.n - 1
}

func (v *vector) bytes() []byte { return append(appendU32(nil, v.n), v.entries...) }
