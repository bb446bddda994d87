package mqtt

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

// wire decodes hex digits. Parts in 'quotes' are taken as text.
func wire(t testing.TB, s string) (b []byte) {
	t.Helper()
	for i, part := range strings.Split(s, "'") {
		if i%2 == 1 {
			b = append(b, part...)
			continue
		}
		digits, err := hex.DecodeString(strings.ReplaceAll(part, " ", ""))
		if err != nil {
			t.Fatal(err)
		}
		b = append(b, digits...)
	}
	return b
}

// frame is like wire, but inserts the remaining length after the first byte.
func frame(t testing.TB, s string) []byte {
	t.Helper()
	b := wire(t, s)
	return append(appendVarint([]byte{b[0]}, len(b)-1), b[1:]...)
}

type codec interface {
	Decode(Version, Header, []byte) error
	Append([]byte, Version) []byte
}

// recode decodes a packet of any type, and encodes it again.
func recode(v Version, packet []byte) (decoded any, encoded []byte, err error) {
	h, err := ParseHeader(packet)
	if err != nil {
		return nil, nil, err
	}
	if h.Size == 0 || h.Size > len(packet) {
		return nil, nil, io.ErrUnexpectedEOF
	}
	var p codec
	switch h.Type {
	case CONNECT:
		var connect Connect
		err := connect.Decode(h, packet)
		return &connect, connect.Append(nil), err
	case AUTH:
		var auth Auth
		err := auth.Decode(v, h, packet)
		return &auth, auth.Append(nil), err
	case CONNACK:
		p = new(Connack)
	case PUBLISH:
		p = new(Publish)
	case PUBACK, PUBREC, PUBREL, PUBCOMP:
		p = new(Ack)
	case SUBSCRIBE:
		p = new(Subscribe)
	case UNSUBSCRIBE:
		p = new(Unsubscribe)
	case SUBACK, UNSUBACK:
		p = new(Suback)
	case DISCONNECT:
		p = new(Disconnect)
	default:
		return h.Type, AppendPing(nil, h.Type), h.Check(v)
	}
	err = p.Decode(v, h, packet)
	return p, p.Append(nil, v), err
}

var valid = []struct {
	v      Version
	bytes  string
	packet any
}{
	{V31, "10 0006'MQIsdp' 03 02 003c 0001'a'", &Connect{Version: V31, CleanStart: true, KeepAlive: 60, ClientID: "a"}},
	{V311, "10 0004'MQTT' 04 f4 0000 0000 0001't' 0001'w' 0001'u' 0000", &Connect{
		Version: V311, Will: &Will{Topic: []byte("t"), Payload: []byte("w"), QoS: 2, Retain: true}, Username: []byte("u"), Password: []byte{},
	}},
	{V5, "10 0004'MQTT' 05 44 0000 03 21000a 0001'a' 05 1800000009 0001't' 0000 0001 ff", &Connect{
		Version: V5, Properties: Properties{}.AddInt(ReceiveMaximum, 10), ClientID: "a", Password: []byte{0xFF},
		Will: &Will{Topic: []byte("t"), Properties: Properties{}.AddInt(WillDelay, 9)},
	}},
	{V311, "20 01 00", &Connack{SessionPresent: true}},
	{V311, "20 00 05", &Connack{Reason: NotAuthorized}},
	{V5, "20 00 87 04 1f0001'!'", &Connack{Reason: NotAuthorized, Properties: Properties{}.AddString(ReasonString, "!")}},
	{V311, "31 0003'a/b' 'hi'", &Publish{Topic: []byte("a/b"), Payload: []byte("hi"), Retain: true}},
	{V311, "30 0003 efbbbf", &Publish{Topic: []byte("\ufeff")}},
	{V5, "3c 0000 0102 08 230001 0b8001 0b01", &Publish{
		QoS: 2, Dup: true, ID: 258, Properties: Properties{}.AddInt(TopicAlias, 1).AddInt(SubscriptionID, 128).AddInt(SubscriptionID, 1),
	}},
	{V5, "40 0001", &Ack{Type: PUBACK, ID: 1}},
	{V5, "50 0001 10", &Ack{Type: PUBREC, ID: 1, Reason: NoMatchingSubscribers}},
	{V5, "62 0001 92 07 260001'k'0001'v'", &Ack{Type: PUBREL, ID: 1, Reason: PacketIDNotFound, Properties: Properties{}.AddUser("k", "v")}},
	{V311, "82 0001 0001'#' 02 0003'+/+' 00", &Subscribe{ID: 1, Subscriptions: []Subscription{{Filter: "#", QoS: 2}, {Filter: "+/+"}}}},
	{V5, "82 0001 00 0001'a' 2d", &Subscribe{ID: 1, Subscriptions: []Subscription{{"a", 1, true, true, SendNoRetained}}}},
	{V311, "90 0001 02 80", &Suback{Type: SUBACK, ID: 1, Reasons: []Reason{2, UnspecifiedError}}},
	{V5, "a2 0001 00 000a'$share/g/t'", &Unsubscribe{ID: 1, Filters: []string{"$share/g/t"}}},
	{V311, "b0 0001", &Suback{Type: UNSUBACK, ID: 1}},
	{V5, "b0 0001 00 11", &Suback{Type: UNSUBACK, ID: 1, Reasons: []Reason{NoSubscriptionExisted}}},
	{V5, "c0", PINGREQ},
	{V5, "e0", &Disconnect{}},
	{V5, "e0 04 05 1100000001", &Disconnect{DisconnectWithWill, Properties{}.AddInt(SessionExpiry, 1)}},
	{V5, "f0 18 08 150001'm' 160001ff", &Auth{ContinueAuthentication, Properties{}.AddString(AuthMethod, "m").AddString(AuthData, "\xff")}},
}

// show prints a packet so that nil and empty slices look alike.
func show(packet any) string {
	if connect, ok := packet.(*Connect); ok {
		flat := *connect
		flat.Will = nil
		return fmt.Sprintf("%+v %+v %v %v", flat, connect.Will, flat.Username == nil, flat.Password == nil)
	}
	return fmt.Sprintf("%+v", packet)
}

func TestValidPackets(t *testing.T) {
	for _, tt := range valid {
		packet := frame(t, tt.bytes)
		decoded, encoded, err := recode(tt.v, packet)
		if err != nil || show(decoded) != show(tt.packet) || !bytes.Equal(encoded, packet) {
			t.Errorf("%s:\n got %s, %x, %v\nwant %s", tt.bytes, show(decoded), encoded, err, show(tt.packet))
		}
	}
}

const connect5, connect4 = "10 0004'MQTT' 05 ", "10 0004'MQTT' 04 "

var invalid = []struct {
	v      Version
	bytes  string
	reason Reason
	why    string
}{
	{V5, "00", MalformedPacket, "reserved"},
	{V311, "f0", MalformedPacket, "reserved"},
	{V311, "60 0001", MalformedPacket, "reserved flags"},
	{V5, "e1", MalformedPacket, "reserved flags"},
	{V5, "10 0004'MQ'", MalformedPacket, "ends inside"},
	{V5, "10 0004'mqtt' 04 02 0000 0000", MalformedPacket, "protocol name"},
	{V5, "10 0006'MQIsdp' 04 02 0000 0000", UnsupportedProtocolVersion, "level 4"},
	{V5, connect4 + "03 0000 0000", MalformedPacket, "reserved connect flag"},
	{V5, connect4 + "0a 0000 0000", MalformedPacket, "without a will"},
	{V5, connect4 + "22 0000 0000", MalformedPacket, "without a will"},
	{V5, connect4 + "1e 0000 0000 0001't' 0000", MalformedPacket, "QoS 3"},
	{V5, connect4 + "42 0000 0000 0000", MalformedPacket, "password without"},
	{V5, connect4 + "82 0000 0000", MalformedPacket, "inside the user name"},
	{V5, connect4 + "02 0000 0000 0000", MalformedPacket, "2 bytes too many"},
	{V5, connect4 + "02 0000 0002 6100", MalformedPacket, "U+0000"},
	{V5, connect4 + "06 0000 0000 0000 0000", TopicNameInvalid, "will topic is empty"},
	{V5, connect5 + "02 0000 02 1702 0000", ProtocolError, "not 0 or 1"},
	{V5, connect5 + "02 0000 05 2700000000 0000", ProtocolError, "is 0"},
	{V5, connect5 + "02 0000 03 160000 0000", ProtocolError, "without an Authentication Method"},
	{V5, connect5 + "02 0000 05 1800000001 0000", MalformedPacket, "not allowed"},
	{V5, connect5 + "06 0000 00 0000 03 230001 0001't' 0000", MalformedPacket, "not allowed"},
	{V311, "20 02 00", MalformedPacket, "reserved flags"},
	{V311, "20 00 06", ProtocolError, "reserved return code"},
	{V311, "38 0001't'", MalformedPacket, "DUP"},
	{V311, "30 0003 eda080", MalformedPacket, "UTF-8"},
	{V311, "30 0002 c080", MalformedPacket, "UTF-8"},
	{V311, "30 0005't'", MalformedPacket, "inside the topic"},
	{V311, "30 0002'a#'", TopicNameInvalid, "wildcard"},
	{V5, "30 0001't'", MalformedPacket, "property length"},
	{V5, "30 0001't' 8000", MalformedPacket, "shortest form"},
	{V5, "30 0001't' 05 01", MalformedPacket, "inside the properties"},
	{V5, "30 0001't' 02 0200 000000", MalformedPacket, "inside the Message Expiry"},
	{V5, "30 0001't' 02 7f00", MalformedPacket, "no property 0x7F"},
	{V5, "30 0001't' 04 0100 0100", ProtocolError, "twice"},
	{V5, "30 0001't' 03 230000", TopicAliasInvalid, "is 0"},
	{V5, "30 0001't' 04 080001'+'", ProtocolError, "wildcard"},
	{V5, "30 0001't' 06 260001ff0000", MalformedPacket, "UTF-8"},
	{V311, "40 0001 00", MalformedPacket, "too many"},
	{V5, "40 0001 92", ProtocolError, "cannot carry"},
	{V5, "70 0000", ProtocolError, "identifier 0"},
	{V311, "82 0001", ProtocolError, "no topic filter"},
	{V311, "82 0001 0001'a'", MalformedPacket, "subscription options"},
	{V311, "82 0001 0001'a' 04", MalformedPacket, "reserved bits"},
	{V311, "82 0001" + strings.Repeat("0001'a' 00", maxFilters+1), QuotaExceeded, "at most 65536"},
	{V311, "82 0001 0000 00", MalformedPacket, "empty"},
	{V311, "82 0001 0002'a+' 00", MalformedPacket, "misplaced"},
	{V5, "82 0001 00 0001'a' 03", ProtocolError, "QoS 3"},
	{V5, "82 0001 00 0001'a' 30", ProtocolError, "Retain Handling"},
	{V5, "82 0001 04 0b01 0b02 0001'a' 00", ProtocolError, "twice"},
	{V5, "82 0001 00 000a'$share/g/t' 04", ProtocolError, "No Local"},
	{V5, "82 0001 00 0008'$share/g' 00", MalformedPacket, "$share/GROUP/FILTER"},
	{V5, "82 0001 00 0009'$share//t' 00", MalformedPacket, "$share/GROUP/FILTER"},
	{V5, "a2 0001 00 000a'$share/+/t'", MalformedPacket, "$share/GROUP/FILTER"},
	{V311, "90 0001 87", ProtocolError, "reserved return code"},
	{V311, "e0 00", MalformedPacket, "too many"},
	{V5, "e0 01", ProtocolError, "cannot carry"},
	{V5, "f0 18 00", ProtocolError, "no Authentication Method"},
}

func TestInvalidPackets(t *testing.T) {
	for _, tt := range invalid {
		_, _, err := recode(tt.v, frame(t, tt.bytes))
		if e, ok := errors.AsType[*Error](err); !ok || e.Reason != tt.reason || !strings.Contains(e.Detail, tt.why) {
			t.Errorf("%s: got %v, want %v and %q", tt.bytes, err, tt.reason, tt.why)
		}
	}
}

func TestOnlyMQTT5NeedsTheShortestLength(t *testing.T) {
	for v, ok := range map[Version]bool{V311: true, V5: false} {
		if _, _, err := recode(v, wire(t, "c0 80 00")); (err == nil) != ok {
			t.Errorf("MQTT %v: %v", v, err)
		}
	}
}

func TestMQTT31MayOmitAnnouncedCredentials(t *testing.T) {
	decoded, _, err := recode(V31, frame(t, "10 0006'MQIsdp' 03 c2 0000 0001'a'"))
	if want := (&Connect{Version: V31, CleanStart: true, ClientID: "a"}); err != nil || show(decoded) != show(want) {
		t.Errorf("%s, %v", show(decoded), err)
	}
}

func TestReaderSplitsAnyFragments(t *testing.T) {
	var stream []byte
	for _, tt := range valid {
		stream = append(stream, frame(t, tt.bytes)...)
	}
	r := NewReader(iotest.OneByteReader(bytes.NewReader(append(stream, 0x30))), 0)
	for _, tt := range valid {
		if _, packet, err := r.Next(); err != nil || !bytes.Equal(packet, frame(t, tt.bytes)) {
			t.Fatalf("%s: got %x, %v", tt.bytes, packet, err)
		}
	}
	if _, _, err := r.Next(); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Error(err)
	}
}
