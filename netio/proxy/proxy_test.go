package proxy_test

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layertest"
	"github.com/weirmq/weir/netio/proxy"
)

const (
	v2   = "\r\n\r\n\x00\r\nQUIT\n"
	peer = "10.0.0.1:5000"
)

var trusting = proxy.Layer(proxy.Options{Trusted: func(net.Addr) bool { return true }})

func binaryHeader(client string, fields ...byte) string {
	return string(ProxyV2(netip.MustParseAddrPort(client), fields...))
}

const longIP = "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"

var good = map[string]struct{ header, client string }{
	"v1":             {string(ProxyV1(ProxiedClient)), "192.0.2.7:40000"},
	"v1 IPv6":        {"PROXY TCP6 " + longIP + " " + longIP + " 65535 65535\r\n", "[" + longIP + "]:65535"},
	"v1 mapped":      {"PROXY TCP6 ::ffff:192.0.2.1 ::1 1 2\r\n", "192.0.2.1:1"},
	"v1 UNKNOWN":     {"PROXY UNKNOWN\r\n", peer},
	"v1 the longest": {"PROXY UNKNOWN " + longIP + " " + longIP + " 65535 65535\r\n", peer},
	"v2":             {binaryHeader("192.0.2.1:1"), "192.0.2.1:1"},
	"v2 IPv6":        {binaryHeader("[2001:db8::1]:2"), "[2001:db8::1]:2"},
	"v2 mapped":      {binaryHeader("[::ffff:192.0.2.1]:3"), "192.0.2.1:3"},
	"v2 TLV":         {binaryHeader("192.0.2.1:1", 0x02, 0, 1, 'x'), "192.0.2.1:1"},
	"v2 the longest": {binaryHeader("192.0.2.1:1", make([]byte, 65535-12)...), "192.0.2.1:1"},
	"v2 LOCAL":       {v2 + "\x20\x00\x00\x00", peer},
	"v2 LOCAL, full": {v2 + "\x20\x11\x00\x0c123456789012", peer},
	"v2 UNSPEC":      {v2 + "\x21\x00\x00\x03abc", peer},
	"v2 Unix":        {v2 + "\x21\x31\x00\xd8" + strings.Repeat("p", 216), peer},
}

func TestHeadersSplitAnywhere(t *testing.T) {
	after := strings.Repeat("PROXY UNKNOWN\r\n", 10) // only the first header counts
	for name, c := range good {
		t.Run(name, func(t *testing.T) {
			input := []byte(c.header + after)
			for size := 1; size <= len(input); size += 1 + size/200*size {
				s := layertest.Accept(t, trusting)
				s.Trickle(input, size)
				if h := s.Handler; string(h.In) != after || h.RemoteAddr().String() != c.client || h.End != nil {
					t.Fatalf("in reads of %d: %q from %v, then %v", size, h.In, h.RemoteAddr(), h.End)
				}
			}
		})
	}
}

var bad = map[string]string{
	"\x10\x0c\x00\x04MQTT":                   "plain MQTT instead of a header",
	"\x16\x03\x01":                           "a TLS handshake instead of a header",
	"POST / HTTP/1.1":                        "HTTP or WebSocket request instead of a header",
	"proxy TCP4 ":                            "something else instead of a header",
	"PROXY \n":                               "CRLF",
	"PROXY " + strings.Repeat("x", 101):      "CRLF",
	"PROXY \r\n":                             "malformed",
	"PROXY UDP4 1.1.1.1 1.1.1.1 1 1\r\n":     "malformed",
	"PROXY TCP4 ::1 ::1 1 1\r\n":             "malformed",
	"PROXY TCP6 1.1.1.1 1.1.1.1 1 1\r\n":     "malformed",
	"PROXY TCP6 fe80::1%\x1b ::1 1 1\r\n":    `%\x1b`,
	"PROXY TCP4 1.1.1.01 1.1.1.1 1 1\r\n":    "malformed",
	"PROXY TCP4 1.1.1.1 host 1 1\r\n":        "malformed",
	"PROXY TCP4 1.1.1.1 1.1.1.1 65536 1\r\n": "malformed",
	"PROXY TCP4 1.1.1.1 1.1.1.1 1 -1\r\n":    "malformed",
	"PROXY TCP4 1.1.1.1 1.1.1.1 1\r\n":       "malformed",
	"PROXY TCP4 1.1.1.1  1.1.1.1 1 1\r\n":    "malformed",
	"\r\n\r\n\x00\r\nQUIZ":                   "signature",
	v2 + "\x31\x11\x00\x0c":                  "version 3",
	v2 + "\x22\x11\x00\x0c":                  "command 2",
	v2 + "\x21\x41\x00\x0c":                  "0x41",
	v2 + "\x21\x13\x00\x0c":                  "0x13",
	v2 + "\x21\x11\x00\x0b":                  "too short",
	v2 + "\x21\x21\x00\x0c":                  "too short",
}

func TestBadHeaders(t *testing.T) {
	for header, want := range bad {
		for _, size := range []int{1, len(header)} {
			s := layertest.Accept(t, trusting)
			s.Trickle([]byte(header), size)
			s.ExpectError("PROXY", want)
			s.Feed([]byte("PROXY UNKNOWN\r\nmore"))
			if len(s.Handler.In) > 0 || s.Handler.RemoteAddr().String() != peer {
				t.Errorf("after %q came %q from %v", header, s.Handler.In, s.Handler.RemoteAddr())
			}
		}
	}
}

func TestAHealthCheckIsAPlainEnd(t *testing.T) {
	for input, want := range map[string]error{
		"": io.EOF, "PROXY TC": io.EOF, good["v1"].header: io.EOF, good["v2 LOCAL"].header: io.EOF,
		good["v1"].header + "a client": syscall.ECONNRESET,
	} {
		s := layertest.Accept(t, trusting)
		s.Feed([]byte(input))
		s.End(syscall.ECONNRESET)
		if !errors.Is(s.Handler.End, want) {
			t.Errorf("%q ended with %v", input, s.Handler.End)
		}
	}
}

func TestCloseLingersOnlyForOutputAheadOfTheHeader(t *testing.T) {
	header := ProxyV2(ProxiedClient, 0x04, 0, 1, 0) // with a field that is skipped
	for read := range len(header) + 1 {
		for _, output := range []string{"", "bye"} {
			s := layertest.Accept(t, trusting)
			s.Handler.Write([][]byte{[]byte(output)})
			s.Feed(header[:read])
			s.Handler.Close()
			if lingers := output != "" && read < len(header); s.Closed == lingers {
				t.Fatalf("with output %q and %d of %d bytes read, closed is %v", output, read, len(header), s.Closed)
			}
			s.End(io.EOF)
			if !s.Closed || string(s.Out) != output {
				t.Fatalf("after the peer's end, closed is %v and the output %q", s.Closed, s.Out)
			}
		}
	}
}

func TestOtherPeersAreLeftAlone(t *testing.T) {
	for _, trusted := range []func(net.Addr) bool{nil, func(a net.Addr) bool { return a.String() != peer }} {
		var below netio.Conn
		s := layertest.Accept(t, func(accept func(netio.Conn) netio.Handler) func(netio.Conn) netio.Handler {
			return func(c netio.Conn) netio.Handler {
				below = c
				return proxy.Layer(proxy.Options{Trusted: trusted})(accept)(c)
			}
		})
		s.Feed(ProxyV1(ProxiedClient))
		if s.Handler.Conn != below || !bytes.Equal(s.Handler.In, ProxyV1(ProxiedClient)) {
			t.Errorf("a %T passed on %q", s.Handler.Conn, s.Handler.In)
		}
	}
}
