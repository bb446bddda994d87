package mqtt

import (
	"bytes"
	"math"
	"slices"
	"strings"

	"pgregory.net/rapid"
)

var (
	versions = []Version{V31, V311, V5}

	texts = rapid.OneOf(
		rapid.StringN(0, 6, -1).Filter(func(s string) bool { return !strings.Contains(s, "\x00") }),
		rapid.SampledFrom([]string{"", "\uFEFF", "\uFFFF", "a/é/😀"}),
	)
	levels = rapid.SampledFrom([]string{"", "a", "$SYS", "é", "😀", " "})
	topics = rapid.Map(rapid.SliceOfN(levels, 1, 4), func(l []string) string { return strings.Join(l, "/") }).
		Filter(func(s string) bool { return s != "" })
	ids = rapid.Uint16Range(1, math.MaxUint16)
	qos = rapid.SampledFrom([]QoS{0, 1, 2})
	// blobs draws binary data whose sizes make a length cross the boundaries between its encodings.
	blobs = rapid.OneOf(rapid.SliceOfN(rapid.Byte(), 0, 8), rapid.SliceOfN(rapid.Byte(), 100, 130), rapid.Custom(func(t *rapid.T) []byte {
		return bytes.Repeat([]byte{0xFF}, rapid.OneOf(rapid.IntRange(16_350, 16_390), rapid.Just(math.MaxUint16)).Draw(t, "size"))
	}))
)

// standard is table 2-4 of MQTT 5: each property's type, and the packets that may have it.
var standard = map[PropertyID]string{
	0x01: "flag PUBLISH will", 0x02: "uint32 PUBLISH will", 0x03: "text PUBLISH will", 0x08: "topic PUBLISH will",
	0x09: "binary PUBLISH will", 0x0B: "varint PUBLISH SUBSCRIBE", 0x11: "uint32 CONNECT CONNACK DISCONNECT",
	0x12: "text CONNACK", 0x13: "uint16 CONNACK", 0x15: "text CONNECT CONNACK AUTH", 0x16: "binary CONNECT CONNACK AUTH",
	0x17: "flag CONNECT", 0x18: "uint32 will", 0x19: "flag CONNECT", 0x1A: "text CONNACK", 0x1C: "text CONNACK DISCONNECT",
	0x1F: "text CONNACK PUBACK PUBREC PUBREL PUBCOMP SUBACK UNSUBACK DISCONNECT AUTH",
	0x21: "count CONNECT CONNACK", 0x22: "uint16 CONNECT CONNACK", 0x23: "count PUBLISH", 0x24: "flag CONNACK", 0x25: "flag CONNACK",
	0x26: "pair CONNECT CONNACK PUBLISH will PUBACK PUBREC PUBREL PUBCOMP SUBSCRIBE SUBACK UNSUBSCRIBE UNSUBACK DISCONNECT AUTH",
	0x27: "size CONNECT CONNACK", 0x28: "flag CONNACK", 0x29: "flag CONNACK", 0x2A: "flag CONNACK",
}

var integerTypes = map[string]struct {
	width       int
	least, most uint32
}{
	"flag": {1, 0, 1}, "uint16": {2, 0, math.MaxUint16}, "count": {2, 1, math.MaxUint16},
	"uint32": {4, 0, math.MaxUint32}, "size": {4, 1, math.MaxUint32}, "varint": {0, 1, maxVarint},
}

func allowedIn(place string) (allowed []PropertyID) {
	for id, entry := range standard {
		if slices.Contains(strings.Fields(entry), place) {
			allowed = append(allowed, id)
		}
	}
	slices.Sort(allowed)
	return allowed
}

// addProperty appends a property with a random valid value. It also returns the property as it
// should be decoded.
func addProperty(t *rapid.T, list Properties, id PropertyID) (Properties, Property) {
	p, kind := Property{ID: id}, strings.Fields(standard[id])[0]
	switch kind {
	case "pair":
		p.Name, p.Value = []byte(texts.Draw(t, "name")), []byte(texts.Draw(t, "value"))
		return list.AddUser(string(p.Name), string(p.Value)), p
	case "text":
		p.Value = []byte(texts.Draw(t, "text"))
	case "topic":
		p.Value = []byte(topics.Draw(t, "topic"))
	case "binary":
		p.Value = blobs.Draw(t, "binary")
	default:
		integer := integerTypes[kind]
		p.Int = rapid.Uint32Range(integer.least, integer.most).Draw(t, kind)
		longer := list.AddInt(id, p.Int)
		if width := len(longer) - len(list) - 1; integer.width != 0 && width != integer.width {
			t.Fatalf("property %#x takes %d bytes", id, width)
		}
		return longer, p
	}
	return list.AddString(id, string(p.Value)), p
}

// drawProperties returns a valid list of properties for a place, in random order. It checks that
// the list decodes correctly.
func drawProperties(t *rapid.T, v Version, place string, required ...PropertyID) (list Properties) {
	if v != V5 {
		return nil
	}
	chosen := append(rapid.SliceOfDistinct(rapid.SampledFrom(allowedIn(place)), rapid.ID).Draw(t, "properties"), required...)
	if slices.Contains(chosen, AuthData) {
		chosen = append(chosen, AuthMethod)
	}
	var want []Property
	for i, id := range chosen {
		times := 1
		if slices.Contains(chosen[:i], id) {
			continue
		} else if id == UserProperty || id == SubscriptionID && place == "PUBLISH" {
			times = rapid.IntRange(1, 3).Draw(t, "times")
		}
		for range times {
			var p Property
			list, p = addProperty(t, list, id)
			want = append(want, p)
		}
	}
	checkProperties(t, list, want)
	return list
}

func checkProperties(t *rapid.T, list Properties, want []Property) {
	same := func(a, b Property) bool {
		return a.ID == b.ID && a.Int == b.Int && bytes.Equal(a.Name, b.Name) && bytes.Equal(a.Value, b.Value)
	}
	if got := slices.Collect(list.All()); !slices.EqualFunc(got, want, same) {
		t.Fatalf("%v reads as %v", want, got)
	}
	if len(want) == 0 {
		return
	}
	id := rapid.SampledFrom(want).Draw(t, "one").ID
	has := func(p Property) bool { return p.ID == id }
	if got, ok := list.Get(id); !ok || !same(got, want[slices.IndexFunc(want, has)]) {
		t.Fatalf("%#x of %v is %v", id, want, got)
	}
	if got := slices.Collect(Properties{}.AddExcept(list, id).All()); !slices.EqualFunc(got, slices.DeleteFunc(want, has), same) {
		t.Fatalf("without %#x there are %v", id, got)
	}
}

func drawReason(t *rapid.T, v Version, in Type, older ...Reason) Reason {
	if v != V5 {
		return rapid.SampledFrom(append(older, Success)).Draw(t, "code")
	}
	var valid []Reason
	for code := range 256 {
		if Reason(code).ValidIn(in) {
			valid = append(valid, Reason(code))
		}
	}
	return rapid.SampledFrom(valid).Draw(t, "reason")
}

func drawFilter(t *rapid.T) string {
	filter := strings.Join(rapid.SliceOfN(rapid.OneOf(levels, rapid.Just("+")), 1, 4).Draw(t, "levels"), "/")
	if filter == "" {
		filter = "#"
	} else if rapid.Bool().Draw(t, "endless") {
		filter += "/#"
	}
	return rapid.SampledFrom([]string{"", "", "$share/é/"}).Draw(t, "group") + filter
}

func drawConnect(t *rapid.T, v Version) *Connect {
	p := &Connect{
		Version: v, CleanStart: rapid.Bool().Draw(t, "clean"), KeepAlive: rapid.Uint16().Draw(t, "keep alive"),
		Properties: drawProperties(t, v, "CONNECT"), ClientID: texts.Draw(t, "id"),
	}
	if rapid.Bool().Draw(t, "will") {
		p.Will = &Will{[]byte(topics.Draw(t, "topic")), blobs.Draw(t, "payload"), qos.Draw(t, "QoS"), rapid.Bool().Draw(t, "retain"), drawProperties(t, v, "will")}
	}
	if rapid.Bool().Draw(t, "named") {
		p.Username = append([]byte{}, texts.Draw(t, "name")...)
	}
	if (p.Username != nil || v != V311) && rapid.Bool().Draw(t, "has a password") {
		p.Password = append([]byte{}, blobs.Draw(t, "password")...)
	}
	return p
}

func drawPublish(t *rapid.T, v Version) *Publish {
	p := &Publish{Payload: blobs.Draw(t, "payload"), QoS: qos.Draw(t, "QoS"), Retain: rapid.Bool().Draw(t, "retain"), Properties: drawProperties(t, v, "PUBLISH")}
	if p.Properties.Int(TopicAlias, 0) == 0 || rapid.Bool().Draw(t, "named") {
		p.Topic = []byte(topics.Draw(t, "topic"))
	}
	if p.QoS > 0 {
		p.ID, p.Dup = ids.Draw(t, "id"), rapid.Bool().Draw(t, "dup")
	}
	return p
}

func drawSubscription(t *rapid.T, v Version) Subscription {
	s := Subscription{Filter: drawFilter(t), QoS: qos.Draw(t, "QoS")}
	if v == V5 {
		s.NoLocal = !strings.HasPrefix(s.Filter, "$share/") && rapid.Bool().Draw(t, "no local")
		s.RetainAsPublished, s.RetainHandling = rapid.Bool().Draw(t, "as published"), RetainHandling(rapid.IntRange(0, 2).Draw(t, "handling"))
	}
	return s
}

func several[T any](t *rapid.T, draw func(*rapid.T) T) []T {
	return rapid.SliceOfN(rapid.Custom(draw), 1, 5).Draw(t, "list")
}

// drawPacket returns a random valid packet of a type, in the form that recode returns.
func drawPacket(t *rapid.T, v Version, kind Type) any {
	place := kind.String()
	switch kind {
	case CONNECT:
		return drawConnect(t, v)
	case CONNACK:
		return &Connack{v != V31 && rapid.Bool().Draw(t, "present"), drawReason(t, v, kind, returnCodes...), drawProperties(t, v, place)}
	case PUBLISH:
		return drawPublish(t, v)
	case PUBACK, PUBREC, PUBREL, PUBCOMP:
		return &Ack{kind, ids.Draw(t, "id"), drawReason(t, v, kind), drawProperties(t, v, place)}
	case SUBSCRIBE:
		return &Subscribe{ids.Draw(t, "id"), drawProperties(t, v, place), several(t, func(t *rapid.T) Subscription { return drawSubscription(t, v) })}
	case UNSUBSCRIBE:
		return &Unsubscribe{ids.Draw(t, "id"), drawProperties(t, v, place), several(t, drawFilter)}
	case SUBACK, UNSUBACK:
		p := &Suback{Type: kind, ID: ids.Draw(t, "id"), Properties: drawProperties(t, v, place)}
		if v == V5 || kind == SUBACK {
			p.Reasons = several(t, func(t *rapid.T) Reason { return drawReason(t, v, kind, 1, 2, UnspecifiedError) })
		}
		return p
	case DISCONNECT:
		return &Disconnect{drawReason(t, v, kind), drawProperties(t, v, place)}
	case AUTH:
		return &Auth{drawReason(t, v, kind), drawProperties(t, v, place, AuthMethod)}
	}
	return kind
}

func encode(v Version, packet any) []byte {
	switch p := packet.(type) {
	case codec:
		return p.Append(nil, v)
	case interface{ Append([]byte) []byte }:
		return p.Append(nil)
	}
	kind, _ := packet.(Type)
	return AppendPing(nil, kind)
}

// eachKind calls f for every type of packet in every version that has it.
func eachKind(f func(Version, Type)) {
	for _, v := range versions {
		for kind := CONNECT; kind <= DISCONNECT || kind == AUTH && v == V5; kind++ {
			f(v, kind)
		}
	}
}
