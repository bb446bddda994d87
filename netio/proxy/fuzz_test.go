package proxy_test

import (
	"bytes"
	"net"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/weirmq/weir/netio/internal/layertest"
)

var lineGrammar = regexp.MustCompile(`^PROXY (?:UNKNOWN(?: [^\n]*)?|TCP([46]) ([0-9a-fA-F.:]+) ([0-9a-fA-F.:]+) (\d+) (\d+))\r\n`)

// parseSimply parses a whole header in the simplest way, as a reference. size is 0 if there is no valid header.
func parseSimply(input []byte) (client string, size int) {
	if m := lineGrammar.FindStringSubmatch(string(input[:min(len(input), 107)])); m != nil {
		if m[1] == "" {
			return peer, len(m[0])
		}
		from, fromErr := strconv.Atoi(m[4])
		to, toErr := strconv.Atoi(m[5])
		ip := net.ParseIP(m[2])
		if ip == nil || net.ParseIP(m[3]) == nil || fromErr != nil || toErr != nil || max(from, to) > 65535 || strings.Contains(m[2], ":") != (m[1] == "6") {
			return "", 0
		}
		return (&net.TCPAddr{IP: ip, Port: from}).String(), len(m[0])
	}
	if len(input) < 16 || string(input[:12]) != v2 {
		return "", 0
	}
	size = 16 + int(input[14])<<8 + int(input[15])
	width := map[byte]int{0x11: 4, 0x21: 16}[input[13]]
	switch body := input[16:min(size, len(input))]; {
	case input[12] == 0x20, input[12] == 0x21 && width == 0 && input[13]>>4 <= 3 && input[13]&15 <= 2:
		return peer, size
	case input[12] == 0x21 && width > 0 && len(body) >= 2*width+4:
		return (&net.TCPAddr{IP: body[:width], Port: int(body[2*width])<<8 + int(body[2*width+1])}).String(), size
	}
	return "", 0
}

// FuzzHeader checks the client's address and what follows the header, however the input is split.
func FuzzHeader(f *testing.F) {
	for _, c := range good {
		f.Add([]byte(c.header[:min(len(c.header), 300)]+"rest"), uint8(3))
	}
	for header := range bad {
		f.Add([]byte(header), uint8(0))
	}
	f.Fuzz(func(t *testing.T, input []byte, size uint8) {
		client, headerSize := parseSimply(input)
		rest := input[min(headerSize, len(input)):]
		if headerSize == 0 {
			client, rest = peer, nil
		}
		whole, split := layertest.Accept(t, trusting), layertest.Accept(t, trusting)
		whole.Feed(input)
		split.Trickle(input, int(size)+1)
		for _, h := range []*layertest.Handler{whole.Handler, split.Handler} {
			waits := h.End == nil && headerSize == 0
			if !bytes.Equal(h.In, rest) || h.RemoteAddr().String() != client || headerSize > 0 && h.End != nil || waits && len(input) >= 107 {
				t.Errorf("got %q from %v, then %v; want %q from %v", h.In, h.RemoteAddr(), h.End, rest, client)
			}
		}
		if (whole.Handler.End == nil) != (split.Handler.End == nil) {
			t.Errorf("whole: %v; split: %v", whole.Handler.End, split.Handler.End)
		}
	})
}
