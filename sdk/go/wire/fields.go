package wire

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// writer appends protobuf fields, whose numbers are all below 16. It leaves out zero values.
type writer struct {
	buf []byte
	err error
}

func (w *writer) tag(field byte, kind protowire.Type) { w.buf = append(w.buf, field<<3|byte(kind)) }

// optional writes a number even if it is 0.
func (w *writer) optional(field byte, n uint64) {
	w.tag(field, protowire.VarintType)
	w.buf = protowire.AppendVarint(w.buf, n)
}

func (w *writer) number(field byte, n uint64) {
	if n != 0 {
		w.optional(field, n)
	}
}

func (w *writer) flag(field byte, set bool) { w.number(field, protowire.EncodeBool(set)) }

func (w *writer) bytes(field byte, b []byte) {
	if len(b) > 0 {
		w.tag(field, protowire.BytesType)
		w.buf = protowire.AppendBytes(w.buf, b)
	}
}

func (w *writer) text(field byte, s string) {
	if s != "" {
		w.tag(field, protowire.BytesType)
		w.buf = protowire.AppendString(w.buf, s)
	}
}

// utf8 writes a field of the protobuf type string. It checks the text, because protobuf parsers
// refuse a string that is not UTF-8.
func (w *writer) utf8(field byte, s string) {
	if !utf8.ValidString(s) {
		w.err = fmt.Errorf("%.100q is not UTF-8", s)
	}
	w.text(field, s)
}

// lengthBytes is the space that is reserved for a nested message's length. Protobuf allows a padded
// varint, so the length can be filled in afterwards.
const lengthBytes = 5

// open begins a nested message, and returns the argument for close.
func (w *writer) open(field byte) int {
	w.tag(field, protowire.BytesType)
	w.buf = append(w.buf, make([]byte, lengthBytes)...)
	return len(w.buf)
}

func (w *writer) close(start int) {
	n := len(w.buf) - start
	*(*[lengthBytes]byte)(w.buf[start-lengthBytes:]) = [...]byte{byte(n) | 0x80, byte(n>>7) | 0x80, byte(n>>14) | 0x80, byte(n>>21) | 0x80, byte(n >> 28)}
}

func (w *writer) generated(field byte, m proto.Message) {
	start := w.open(field)
	if buf, err := (proto.MarshalOptions{}).MarshalAppend(w.buf, m); err != nil {
		w.err = err
	} else {
		w.buf = buf
	}
	w.close(start)
}

var errMalformed = errors.New("the protobuf encoding is malformed")

// reader iterates over the fields of an encoded message. A caller skips unknown fields by ignoring them.
type reader struct {
	rest []byte
	err  error
	// field is the field's number plus a constant for its wire type: number or bytesOf.
	field int
	n     uint64
	b     []byte // points into the encoding; never nil
}

const (
	number = iota << 29
	bytesOf
	otherForm
)

func (r *reader) next() bool {
	if len(r.rest) == 0 || r.err != nil {
		return false
	}
	field, kind, n := protowire.ConsumeTag(r.rest)
	if n > 0 && field.IsValid() {
		r.rest = r.rest[n:]
		switch kind {
		case protowire.VarintType:
			r.field = number + int(field)
			r.n, n = protowire.ConsumeVarint(r.rest)
		case protowire.BytesType:
			r.field = bytesOf + int(field)
			r.b, n = protowire.ConsumeBytes(r.rest)
			r.b = r.b[:len(r.b):len(r.b)]
		default:
			r.field, n = otherForm, protowire.ConsumeFieldValue(field, kind, r.rest)
		}
		if n > 0 {
			r.rest = r.rest[n:]
			return true
		}
	}
	r.err = errMalformed
	return false
}
