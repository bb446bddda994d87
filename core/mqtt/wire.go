package mqtt

import (
	"bytes"
	"encoding/binary"
	"unicode/utf8"
)

const maxVarint = 1<<28 - 1

// reader consumes the fields of a packet's body. It keeps the first error, and every later read
// returns zero, so a decoder needs to check for an error only once, at the end.
type reader struct {
	b   []byte
	err error
}

// open checks the header h, and positions the reader at the start of the packet's body.
func (r *reader) open(v Version, h Header, packet []byte) {
	if r.err = h.Check(v); r.err == nil {
		r.b = packet[h.Len:h.Size]
	}
}

func (r *reader) fail(reason Reason, format string, args ...any) {
	if r.err == nil {
		r.err = errorf(reason, format, args...)
	}
	r.b = nil
}

func (r *reader) take(n int, what string) []byte {
	if n > len(r.b) {
		r.fail(MalformedPacket, "the packet ends inside the %s", what)
		return nil
	}
	field := r.b[:n:n]
	r.b = r.b[n:]
	return field
}

// uint reads a big-endian integer of n bytes.
func (r *reader) uint(n int, what string) (v uint32) {
	for _, c := range r.take(n, what) {
		v = v<<8 | uint32(c)
	}
	return v
}

func (r *reader) byte(what string) byte     { return byte(r.uint(1, what)) }
func (r *reader) uint16(what string) uint16 { return uint16(r.uint(2, what)) }
func (r *reader) binary(what string) []byte { return r.take(int(r.uint16(what)), what) }

func (r *reader) varint(what string) (v uint32) {
	for i := range 4 {
		c := r.byte(what)
		v |= uint32(c&0x7F) << (7 * i)
		if c == 0 && i > 0 { // [MQTT-1.5.5-1]
			r.fail(MalformedPacket, "the %s is not in its shortest form", what)
		}
		if c < 0x80 {
			return v
		}
	}
	r.fail(MalformedPacket, "the %s has more than four bytes", what)
	return 0
}

func (r *reader) text(what string) []byte {
	s := r.binary(what)
	if !validText(s) {
		r.fail(MalformedPacket, "the %s is not UTF-8, or holds U+0000", what)
	}
	return s
}

func (r *reader) packetID(t Type) uint16 {
	id := r.uint16("packet identifier")
	if id == 0 { // [MQTT-2.2.1-3]
		r.fail(ProtocolError, "%v has packet identifier 0", t)
	}
	return id
}

func (r *reader) reason(t Type) Reason {
	code := Reason(r.byte("reason code"))
	if !code.ValidIn(t) {
		r.fail(ProtocolError, "%v cannot carry reason code %v", t, code)
	}
	return code
}

// outcome reads the reason code and properties that end a packet; either may be absent.
func (r *reader) outcome(v Version, t Type) (code Reason, props Properties) {
	if v == V5 && len(r.b) > 0 {
		code = r.reason(t)
		if len(r.b) > 0 {
			props = r.properties(v, 1<<t)
		}
	}
	return code, props
}

// close returns the first error. Unread bytes are an error too.
func (r *reader) close(t Type) error {
	if len(r.b) > 0 {
		r.fail(MalformedPacket, "%v has %d bytes too many", t, len(r.b))
	}
	return r.err
}

// validText applies [MQTT-1.5.4-1] and [MQTT-1.5.4-2].
func validText(s []byte) bool { return utf8.Valid(s) && bytes.IndexByte(s, 0) < 0 }

func varintLen(v int) int {
	switch {
	case v < 1<<7:
		return 1
	case v < 1<<14:
		return 2
	case v < 1<<21:
		return 3
	}
	return 4
}

func appendVarint(dst []byte, v int) []byte { return binary.AppendUvarint(dst, uint64(v)) }

func appendUint16(dst []byte, v uint16) []byte { return append(dst, byte(v>>8), byte(v)) }

func appendField[S string | []byte](dst []byte, s S) []byte {
	return append(appendUint16(dst, uint16(len(s))), s...)
}

// appendOutcome is the inverse of reader.outcome, in the shortest form.
func appendOutcome(dst []byte, v Version, code Reason, props Properties) []byte {
	switch {
	case v != V5 || code == Success && len(props) == 0:
		return dst
	case len(props) == 0:
		return append(dst, byte(code))
	}
	return props.appendTo(append(dst, byte(code)), v)
}

func bit(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}
