package store

import (
	"encoding/binary"
	"fmt"

	"github.com/weirmq/weir/core/mqtt"
)

// A stored value is a series of unsigned varints and length-prefixed byte strings. A decoder ignores any bytes after
// the fields that it knows, so new fields can be appended.

func appendInts(dst []byte, values ...uint64) []byte {
	for _, v := range values {
		dst = binary.AppendUvarint(dst, v)
	}
	return dst
}

func appendBytes[S ~string | ~[]byte](dst []byte, s S) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

func flag(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

// decoder decodes a value. After a read past the end, it returns zero values and check returns an error.
type decoder struct {
	b       []byte
	damaged bool
}

func (d *decoder) uint() uint64 {
	v, n := binary.Uvarint(d.b)
	if n <= 0 {
		d.fail()
		return 0
	}
	d.b = d.b[n:]
	return v
}

func (d *decoder) bool() bool { return d.uint() != 0 }
func (d *decoder) time() Time { return Time(d.uint()) }

// require marks the value as damaged unless valid is true.
func (d *decoder) require(valid bool) {
	if !valid {
		d.fail()
	}
}

func (d *decoder) qos() mqtt.QoS {
	qos := d.uint()
	d.require(qos <= 2)
	return mqtt.QoS(qos)
}

// count reads the length of a list. Each element takes at least one byte, so a larger count is damage.
func (d *decoder) count() int {
	n := d.uint()
	if n > uint64(len(d.b)) {
		d.fail()
		return 0
	}
	return int(n)
}

// bytes reads a byte string. The result points into the value, whose memory may be Pebble's.
func (d *decoder) bytes() []byte {
	n := d.count()
	s := d.b[:n:n]
	d.b = d.b[n:]
	return s
}

func (d *decoder) string() string { return string(d.bytes()) }

func (d *decoder) fail() { d.b, d.damaged = nil, true }

func (d *decoder) check(key []byte) error {
	if d.damaged {
		return fmt.Errorf("the record under key %.80q is damaged; %s", key, checkAdvice)
	}
	return nil
}
