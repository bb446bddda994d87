package mqtt

import "strconv"

// Version is the protocol level that a CONNECT declares.
type Version uint8

// The protocol versions.
const (
	V31  Version = 3
	V311 Version = 4
	V5   Version = 5
)

func (v Version) String() string {
	switch v {
	case V31:
		return "3.1"
	case V311:
		return "3.1.1"
	case V5:
		return "5"
	}
	return "level " + strconv.Itoa(int(v))
}

// QoS is a delivery guarantee: 0 at most once, 1 at least once, 2 exactly once.
type QoS uint8

// Type is the kind of a packet.
type Type uint8

// The packet types.
const (
	CONNECT Type = iota + 1
	CONNACK
	PUBLISH
	PUBACK
	PUBREC
	PUBREL
	PUBCOMP
	SUBSCRIBE
	SUBACK
	UNSUBSCRIBE
	UNSUBACK
	PINGREQ
	PINGRESP
	DISCONNECT
	AUTH
)

var typeNames = [...]string{
	"packet type 0", "CONNECT", "CONNACK", "PUBLISH", "PUBACK", "PUBREC", "PUBREL", "PUBCOMP",
	"SUBSCRIBE", "SUBACK", "UNSUBSCRIBE", "UNSUBACK", "PINGREQ", "PINGRESP", "DISCONNECT", "AUTH",
}

func (t Type) String() string { return typeNames[t&0x0F] }

// flags returns the flags that the specification fixes for a packet type. It does not apply to PUBLISH.
func (t Type) flags() byte {
	if t == PUBREL || t == SUBSCRIBE || t == UNSUBSCRIBE {
		return 0x02
	}
	return 0
}

// MaxPacketSize is the size of the largest packet that the wire format can express.
const MaxPacketSize = 5 + maxVarint

// Header is a packet's fixed header.
type Header struct {
	Type  Type
	Flags byte
	// Len is the length of the header itself. Size is the length of the whole packet.
	Len, Size int
}

// ParseHeader reads the fixed header at the start of b. It returns a Size of 0 if b
// ends before the header does.
func ParseHeader(b []byte) (Header, error) {
	remaining := 0
	for i := 1; i < len(b); i++ {
		remaining |= int(b[i]&0x7F) << (7 * (i - 1))
		if b[i] < 0x80 {
			return Header{Type: Type(b[0] >> 4), Flags: b[0] & 0x0F, Len: i + 1, Size: i + 1 + remaining}, nil
		}
		if i == 4 {
			return Header{}, malformed("the remaining length has more than four bytes")
		}
	}
	return Header{}, nil
}

// Check returns an error if version v does not allow the header. The Decode methods call it.
// Callers need it only for PINGREQ and PINGRESP, which have no body to decode.
func (h Header) Check(v Version) error {
	switch {
	case h.Type == 0 || h.Type == AUTH && v != V5:
		return malformed("%v is reserved in MQTT %v", h.Type, v)
	case h.Type != PUBLISH && v != V31 && h.Flags != h.Type.flags(): // [MQTT-2.1.3-1]
		return malformed("%v has the reserved flags %#x", h.Type, h.Flags)
	case v == V5 && h.Len-1 != varintLen(h.Size-h.Len): // [MQTT-1.5.5-1]
		return malformed("the remaining length of %v is not in its shortest form", h.Type)
	case (h.Type == PINGREQ || h.Type == PINGRESP) && h.Size != h.Len:
		return malformed("%v has a body", h.Type)
	}
	return nil
}

// AppendPing appends a PINGREQ or a PINGRESP.
func AppendPing(dst []byte, t Type) []byte { return append(dst, byte(t)<<4, 0) }

// appendPacket appends a packet of type t with an already encoded body.
func appendPacket(dst []byte, t Type, body []byte) []byte {
	dst = append(dst, byte(t)<<4|t.flags())
	return append(appendVarint(dst, len(body)), body...)
}
