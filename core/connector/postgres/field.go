package postgres

import (
	"encoding/binary"
	"encoding/json"
	"math"
	"strings"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector/internal/propjson"
)

// sqlType is a built-in type of PostgreSQL, whose OID is the same on every server.
type sqlType struct {
	name string
	oid  uint32
}

var (
	typeBoolean     = sqlType{"boolean", 16}
	typeBytea       = sqlType{"bytea", 17}
	typeBigint      = sqlType{"bigint", 20}
	typeSmallint    = sqlType{"smallint", 21}
	typeText        = sqlType{"text", 25}
	typeTextArray   = sqlType{"text[]", 1009}
	typeTimestamptz = sqlType{"timestamptz", 1184}
	typeJSONB       = sqlType{"jsonb", 3802}
)

// field is a part of a message, as a column of weir_messages or as a parameter of the user's statement.
type field struct {
	name string
	sqlType
	// encode appends the value in PostgreSQL's binary format, after a length of four bytes that is nullLength for NULL.
	encode func(dst []byte, d *core.Delivery) []byte
}

const (
	nullLength = math.MaxUint32
	// jsonbVersion precedes the text of a jsonb value.
	jsonbVersion = 1
	// epochMicros is 2000-01-01 UTC, from which PostgreSQL counts time, in microseconds since 1970.
	epochMicros = 946_684_800_000_000
)

// columns are the columns of weir_messages, in order.
var columns = []field{
	{"id", typeBigint, func(dst []byte, d *core.Delivery) []byte {
		return binary.BigEndian.AppendUint64(appendLength(dst, 8), d.ID)
	}},
	{"time", typeTimestamptz, func(dst []byte, d *core.Delivery) []byte {
		return binary.BigEndian.AppendUint64(appendLength(dst, 8), uint64(d.Time.UnixMicro()-epochMicros))
	}},
	{"topic", typeText, func(dst []byte, d *core.Delivery) []byte { return appendValue(dst, d.Topic) }},
	{"client_id", typeText, func(dst []byte, d *core.Delivery) []byte { return appendValue(dst, d.ClientID) }},
	{"qos", typeSmallint, func(dst []byte, d *core.Delivery) []byte { return append(appendLength(dst, 2), 0, byte(d.QoS)) }},
	{"retain", typeBoolean, appendRetain},
	{"payload", typeBytea, appendPayload},
	{"properties", typeJSONB, appendProperties},
}

// derivedFields are the parameters that are not columns, apart from those of levelField.
var derivedFields = []field{
	{"text", typeText, appendPayload},
	{"json", typeJSONB, func(dst []byte, d *core.Delivery) []byte { return appendJSONB(dst, d.Payload) }},
	{"levels", typeTextArray, appendLevels},
}

// levelField returns the field for level n of the topic. The first level is 1.
func levelField(name string, n int) field {
	return field{name, typeText, func(dst []byte, d *core.Delivery) []byte {
		left := n
		for level := range strings.SplitSeq(d.Topic, "/") {
			if left--; left == 0 {
				return appendValue(dst, level)
			}
		}
		return appendNull(dst)
	}}
}

func appendLength(dst []byte, n int) []byte { return binary.BigEndian.AppendUint32(dst, uint32(n)) }
func appendNull(dst []byte) []byte          { return binary.BigEndian.AppendUint32(dst, nullLength) }

func appendValue[T string | []byte](dst []byte, value T) []byte {
	return append(appendLength(dst, len(value)), value...)
}

func appendJSONB(dst, text []byte) []byte {
	return append(append(appendLength(dst, 1+len(text)), jsonbVersion), text...)
}

func appendPayload(dst []byte, d *core.Delivery) []byte { return appendValue(dst, d.Payload) }

func appendRetain(dst []byte, d *core.Delivery) []byte {
	if d.Retain {
		return appendValue(dst, "\x01")
	}
	return appendValue(dst, "\x00")
}

func appendProperties(dst []byte, d *core.Delivery) []byte {
	properties := propjson.From(d.Properties)
	if properties == nil {
		return appendNull(dst)
	}
	text, _ := json.Marshal(properties) // strings, bytes and integers always have a JSON form
	return appendJSONB(dst, text)
}

func appendLevels(dst []byte, d *core.Delivery) []byte {
	separators := strings.Count(d.Topic, "/")
	count := separators + 1
	// The header has the number of dimensions, a flag for nulls, the elements' type, their number, and the first index.
	header := [...]uint32{1, 0, typeText.oid, uint32(count), 1}
	dst = appendLength(dst, 4*len(header)+4*count+len(d.Topic)-separators)
	for _, n := range header {
		dst = binary.BigEndian.AppendUint32(dst, n)
	}
	for level := range strings.SplitSeq(d.Topic, "/") {
		dst = appendValue(dst, level)
	}
	return dst
}
