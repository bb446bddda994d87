package controlchar

import (
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/weirmq/weir/core/mqtt"
)

func TestTheSetIsTheControlCharactersAndTheNoncharacters(t *testing.T) {
	t.Parallel()
	count := 0
	for r := rune(0); r <= unicode.MaxRune; r++ {
		want := unicode.IsControl(r) || unicode.Is(unicode.Noncharacter_Code_Point, r)
		if found, got := Find(utf8.AppendRune(nil, r)); got != want || got && found != r {
			t.Fatalf("%U: got %U, %v", r, found, got)
		}
		if want {
			count++
		}
	}
	if count != 65+66 {
		t.Errorf("the set has %d code points", count)
	}
}

func TestEveryByteIsSeenAtEveryPosition(t *testing.T) {
	t.Parallel()
	for _, fill := range []string{" ", "a", "~"} {
		for size := 1; size <= 25; size++ {
			for at := range size {
				for c := range 256 {
					text := []byte(strings.Repeat(fill, size))
					text[at] = byte(c)
					if got := printableASCII(text); got != (c >= 0x20 && c <= 0x7E) {
						t.Fatalf("%q: got %v", text, got)
					}
				}
			}
		}
	}
}

func TestInMessage(t *testing.T) {
	t.Parallel()
	binary := mqtt.Properties{}.AddString(mqtt.CorrelationData, "\x01\n").AddInt(mqtt.PayloadFormat, 1)
	for _, c := range []struct {
		topic string
		props mqtt.Properties
		want  string
	}{
		{"küche/\u00a0/\ufffd", binary, ""},
		{"z", binary, ""},
		{"z/\tswitch", nil, "the topic has the control character U+0009"},
		{"z/\U0001FFFE", nil, "the topic has the noncharacter U+1FFFE"},
		{"z", mqtt.Properties{}.AddString(mqtt.ResponseTopic, "\u0085"), "the Response Topic has the control character U+0085"},
		{"z", mqtt.Properties{}.AddString(mqtt.ContentType, "a\x7f"), "the Content Type has the control character U+007F"},
		{"z", mqtt.Properties{}.AddUser("a", "b").AddUser("\n", "b"), "a User Property has the control character U+000A"},
		{"z", mqtt.Properties{}.AddUser("a", "b\r"), "a User Property has the control character U+000D"},
	} {
		if found, ok := InMessage([]byte(c.topic), c.props); ok != (c.want != "") || ok && found.String() != c.want {
			t.Errorf("%q, %q: got %v, %v", c.topic, c.props, found, ok)
		}
	}
}

// BenchmarkInMessage measures the check beside the decoding that every message needs anyway.
func BenchmarkInMessage(b *testing.B) {
	for name, p := range map[string]mqtt.Publish{
		"short":      {Topic: []byte("a/b")},
		"usual":      {Topic: []byte("site/17/sensor/4711/temperature")},
		"accents":    {Topic: []byte("café/17/sensor/4711/température")},
		"properties": {Topic: []byte("site/17/sensor/4711/temperature"), Properties: mqtt.Properties{}.AddUser("unit", "celsius")},
	} {
		packet := p.Append(nil, mqtt.V5)
		h, _ := mqtt.ParseHeader(packet)
		b.Run(name+"/decode", func(b *testing.B) {
			for b.Loop() {
				_ = p.Decode(mqtt.V5, h, packet)
			}
		})
		b.Run(name+"/check", func(b *testing.B) {
			for b.Loop() {
				InMessage(p.Topic, p.Properties)
			}
		})
	}
}
