package mqtt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

// FuzzRecode checks that a packet is either refused with a valid reason code, or unchanged by
// decoding and encoding. The input omits the remaining length, since nearly every mutation would make it wrong.
func FuzzRecode(f *testing.F) {
	add := func(v Version, packet []byte) {
		if h, _ := ParseHeader(packet); h.Size < 1000 {
			f.Add(uint8(v-V31), packet[0], packet[h.Len:])
		}
	}
	for _, tt := range valid {
		add(tt.v, frame(f, tt.bytes))
	}
	for _, tt := range invalid {
		add(tt.v, frame(f, tt.bytes))
	}
	eachKind(func(v Version, kind Type) {
		packets := rapid.Custom(func(t *rapid.T) []byte {
			rapid.Bool().Draw(t, "anything") // a rapid generator must draw something, and a ping has no fields
			return encode(v, drawPacket(t, v, kind))
		})
		for seed := range 3 {
			add(v, packets.Example(seed))
		}
	})
	f.Fuzz(func(t *testing.T, level, first byte, body []byte) {
		checkRecode(t, versions[level%3], append(appendVarint([]byte{first}, len(body)), body...))
	})
}

func checkRecode(t *testing.T, v Version, packet []byte) {
	followed := append(bytes.Clone(packet), "the next packet"...)
	decoded, encoded, err := recode(v, followed)
	if !bytes.HasPrefix(followed, packet) {
		t.Fatal("decoding has changed its input")
	}
	if err != nil {
		e, ok := errors.AsType[*Error](err)
		answer := DISCONNECT
		if Type(packet[0]>>4) == CONNECT {
			answer = CONNACK
		}
		if !ok || !e.Reason.Failed() || !e.Reason.ValidIn(answer) || !validText([]byte(e.Detail)) || len(e.Detail) > 1200 {
			t.Fatalf("a %v cannot carry %q", answer, err)
		}
		return
	}
	again, _, err := recode(v, encoded)
	if err != nil || len(encoded) > len(packet) || !reflect.DeepEqual(plain(decoded), plain(again)) {
		t.Fatalf("%s became %s, %v", show(decoded), show(again), err)
	}
	if p, ok := decoded.(*Publish); ok {
		var full Publish
		h, _ := ParseHeader(packet)
		if err := full.decode(v, h, packet); err != nil || !reflect.DeepEqual(plain(&full), p) || p.Size(v) != len(encoded) {
			t.Fatalf("%s of %d bytes is %s by the full way, %v", show(p), p.Size(v), show(&full), err)
		}
		if len(p.Topic) > 0 && CheckTopic(string(p.Topic)) != nil {
			t.Fatalf("the topic %q was let through", p.Topic)
		}
	}
}

// choppy returns its bytes in reads of the listed sizes, in rotation. A size of 0 is a timeout.
type choppy struct {
	rest, sizes []byte
	reads       int
}

func (c *choppy) Read(p []byte) (int, error) {
	size := int(c.sizes[c.reads%len(c.sizes)])
	c.reads++
	switch {
	case len(c.rest) == 0:
		return 0, io.EOF
	case size == 0:
		return 0, os.ErrDeadlineExceeded
	}
	n := copy(p, c.rest[:min(size, len(c.rest))])
	c.rest = c.rest[n:]
	return n, nil
}

// firstPacket implements the framing in the simplest way, as a reference.
func firstPacket(stream []byte) ([]byte, error) {
	if len(stream) == 0 {
		return nil, io.EOF
	}
	remaining, n := binary.Uvarint(stream[1:min(len(stream), 5)])
	switch {
	case n == 0 && len(stream) >= 5:
		return nil, new(Error)
	case n == 0 || 1+n+int(remaining) > len(stream):
		return nil, io.ErrUnexpectedEOF
	}
	return stream[:1+n+int(remaining)], nil
}

// FuzzStream checks that a stream yields the same packets however it is split into reads, and that
// the reader allocates memory only for bytes that have arrived.
func FuzzStream(f *testing.F) {
	var all []byte
	for _, tt := range valid {
		all = append(all, frame(f, tt.bytes)...)
	}
	f.Add(all, []byte{3, 0, 200})
	for _, stream := range []string{"c0 8000 d0 00 30 ffffff7f 00", "e0 00 30 80808080 01", "30 8101" + strings.Repeat("00", 130)} {
		f.Add(wire(f, stream), []byte{})
	}
	f.Fuzz(func(t *testing.T, stream, sizes []byte) {
		source := &choppy{rest: stream, sizes: append(bytes.Clone(sizes[:min(len(sizes), 16)]), 1)}
		r := NewReader(source, 0)
		for rest := stream; ; {
			ready, reads := r.Ready(), source.reads
			h, packet, err := r.Next()
			if ready != (source.reads == reads) || len(r.buf) > 2*len(stream)+16 {
				t.Fatalf("ready was %v before %d reads into %d bytes", ready, source.reads-reads, len(r.buf))
			}
			if errors.Is(err, os.ErrDeadlineExceeded) {
				continue
			}
			want, wantErr := firstPacket(rest)
			_, refused := errors.AsType[*Error](err)
			if _, bad := errors.AsType[*Error](wantErr); !bytes.Equal(packet, want) || refused != bad || !bad && !errors.Is(err, wantErr) {
				t.Fatalf("got %x, %v; want %x, %v", packet, err, want, wantErr)
			}
			if err != nil {
				return
			}
			rest = rest[h.Size:]
			if h.Size == h.Len+1 || h.Size == h.Len { // with the length in any encoding
				for _, v := range versions {
					checkRecode(t, v, bytes.Clone(packet))
				}
			}
		}
	})
}

var (
	topicGrammar  = regexp.MustCompile(`^[^+#\x00]+$`)
	filterGrammar = regexp.MustCompile(`^((\+|[^/+#\x00]*)/)*(\+|#|[^/+#\x00]*)$`)
	sharedGrammar = regexp.MustCompile(`(?s)^\$share/([^/+#\x00]+)/(.+)$`)
)

// FuzzTopic checks the rules for topics and filters against their grammar, alone and in packets.
func FuzzTopic(f *testing.F) {
	for _, s := range []string{"", "a/b", "/", "+/é/#", "a/#/", "a+", "$share/g/#", "$share/g", "$share//a", "$share/+/a", "$share/g/", "a\x00", "\xed\xa0\x80"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		text := s != "" && len(s) <= 65535 && utf8.ValidString(s)
		isTopic, isFilter := text && topicGrammar.MatchString(s), text && filterGrammar.MatchString(s)
		parts := sharedGrammar.FindStringSubmatch(s)
		if strings.HasPrefix(s, "$share/") {
			group, rest, shared := SplitShared(s)
			if isFilter = isFilter && parts != nil; isFilter && (!shared || group != parts[1] || rest != parts[2]) {
				t.Errorf("it is split into %q and %q", group, rest)
			}
		}
		if (CheckTopic(s) == nil) != isTopic || (CheckFilter(s) == nil) != isFilter {
			t.Fatalf("as a topic: %v; as a filter: %v", CheckTopic(s), CheckFilter(s))
		}
		if len(s) > 65535 {
			return
		}
		for packet, want := range map[any]bool{
			&Publish{Topic: []byte(s)}: isTopic, &Connect{Version: V5, Will: &Will{Topic: []byte(s)}}: isTopic,
			&Publish{Topic: []byte("t"), Properties: Properties{}.AddString(ResponseTopic, s)}: isTopic,
			&Subscribe{ID: 1, Subscriptions: []Subscription{{Filter: s}}}:                      isFilter, &Unsubscribe{ID: 1, Filters: []string{s}}: isFilter,
		} {
			if _, _, err := recode(V5, encode(V5, packet)); (err == nil) != want {
				t.Errorf("in a %T: %v", packet, err)
			}
		}
	})
}
