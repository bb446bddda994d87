package websocket_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/gobwas/ws"

	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio/internal/layertest"
	"github.com/weirmq/weir/netio/websocket"
)

// The key and its answer are the example of RFC 6455.
const (
	request = "GET /any/path?token=secret HTTP/1.1\r\nHost: broker\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n" +
		"Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\nCookie: secret\r\n\r\n"
	acceptKey = "s3pPLMBiTxaQ9kYGzzhZRbK+xOo="
)

var mqttLayer = websocket.Layer(websocket.Options{
	Subprotocols: []string{"mqtt", "mqttv3.1"},
	Origin:       func(origin string) bool { return origin == "https://app.example" },
})

func with(lines ...string) string {
	return strings.TrimSuffix(request, "\r\n") + strings.Join(lines, "\r\n") + "\r\n\r\n"
}

func changed(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(request) }

func reply(t *testing.T, s *layertest.Socket) (status int, header http.Header) {
	t.Helper()
	r, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(s.Out)), nil)
	if err == nil {
		_, err = io.ReadAll(r.Body)
		err = errors.Join(err, r.Body.Close())
	}
	if err != nil {
		t.Fatalf("%q: %v", s.Out, err)
	}
	return r.StatusCode, r.Header
}

var upgrades = map[string]struct{ request, subprotocol string }{
	"no offer":         {request, ""},
	"mqtt":             {with("Sec-WebSocket-Protocol: mqtt"), "mqtt"},
	"the first offer":  {with("Sec-WebSocket-Protocol: chat, mqttv3.1,mqtt"), "mqttv3.1"},
	"offers in lines":  {with("Sec-WebSocket-Protocol: chat", "sec-websocket-protocol: MQTT"), "MQTT"},
	"Firefox":          {changed("Connection: Upgrade", "connection: keep-alive, upgrade", "websocket", "WebSocket"), ""},
	"an extension":     {with("Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits"), ""},
	"a listed origin":  {with("Origin: https://app.example"), ""},
	"big cookies":      {with("Cookie: " + strings.Repeat("c", 30<<10)), ""},
	"a path of no URL": {changed("/any/path", "/%zz"), ""},
	"bare line feeds":  {changed("\r\n", "\n"), ""},
}

func TestUpgradesSplitAnywhere(t *testing.T) {
	for name, c := range upgrades {
		t.Run(name, func(t *testing.T) {
			input := append([]byte(c.request), Frame(ws.OpBinary, true, []byte("early"))...)
			for size := 1; size < 2*len(input); size += 1 + size/20*size {
				s := layertest.Accept(t, mqttLayer)
				s.Trickle(input, size)
				status, h := reply(t, s)
				if status != 101 || h.Get("Sec-WebSocket-Accept") != acceptKey || h.Get("Sec-WebSocket-Protocol") != c.subprotocol ||
					h.Get("Sec-WebSocket-Extensions") != "" || len(s.Out) >= 500 || string(s.Handler.In) != "early" {
					t.Fatalf("in reads of %d: the reply is %q, and the input %q", size, s.Out, s.Handler.In)
				}
			}
		})
	}
}

var refusals = map[string]struct {
	request string
	status  int
	cause   string
}{
	"MQTT":            {"\x10\x0c\x00\x04MQTT", 0, "plain MQTT came to a WebSocket port"},
	"TLS":             {"\x16\x03\x01", 0, "a TLS handshake came"},
	"PROXY v1":        {string(ProxyV1(ProxiedClient)), 0, "a PROXY protocol header came"},
	"PROXY v2":        {string(ProxyV2(ProxiedClient)), 0, "a PROXY protocol header came"},
	"noise":           {"secret", 400, "does not begin with an HTTP GET"},
	"a page":          {"GET /secret HTTP/1.0\r\n\r\n", 426, "does not ask for a WebSocket"},
	"h2c":             {changed("websocket", "h2c"), 426, "does not ask for a WebSocket"},
	"no Connection":   {changed(": Upgrade", ": keep-alive"), 426, "does not ask for a WebSocket"},
	"POST":            {changed("GET", "POST"), 400, "not a GET"},
	"no host":         {changed("Host", "Guest"), 400, "one Host header"},
	"HTTP/1.0":        {changed("1.1", "1.0"), 400, "not HTTP/1.1"},
	"an old version":  {changed(": 13", ": 8"), 426, "Version is not 13"},
	"no key":          {changed("-Key", "-Lock"), 400, "Key"},
	"a short key":     {changed("dGhl", ""), 400, "Key"},
	"a bad line":      {changed(" HTTP/1.1", ""), 400, "malformed"},
	"a bad header":    {with("secret"), 400, "malformed"},
	"other offers":    {with("Sec-WebSocket-Protocol: chat, secret"), 400, "none of the subprotocols mqtt, mqttv3.1"},
	"another origin":  {with("Origin: https://other.example"), 403, `"https://other.example" is not allowed`},
	"a second origin": {with("Origin: https://app.example", "Origin: null"), 403, `"null"`},
	"an empty origin": {with("Origin:"), 403, `""`},
	"no end":          {"GET /" + strings.Repeat("secret", 6<<10), 431, "exceeds"},
}

func TestRefusals(t *testing.T) {
	for name, c := range refusals {
		for _, size := range []int{1, len(c.request)} {
			t.Run(fmt.Sprint(name, " in reads of ", size), func(t *testing.T) {
				s := layertest.Accept(t, mqttLayer)
				s.Trickle([]byte(c.request), size)
				s.ExpectError("WebSocket", c.cause)
				s.Feed([]byte(request))
				if s.Handler.Say("lost") != 4 || !s.WriteClosed || strings.Contains(string(s.Out)+s.Handler.End.Error(), "secret") {
					t.Fatalf("the reply is %q (ended: %v), and the error %v", s.Out, s.WriteClosed, s.Handler.End)
				}
				if c.status == 0 && len(s.Out) == 0 {
					return
				}
				if status, h := reply(t, s); status != c.status || (h.Get("Sec-WebSocket-Version") == "13") != (status == 426) {
					t.Errorf("the reply is %q", s.Out)
				}
			})
		}
	}
}

func TestTheServersOwnAddressAsOrigin(t *testing.T) {
	const library, browser = "X-Other: none", "User-Agent: Mozilla/5.0"
	for _, c := range []struct {
		host, origin, header string
		status               int
	}{
		{"broker.example:8080", "http://broker.example:8080", library, 101},
		{"Broker.example:443", "https://broker.example:443", library, 101},
		{"broker.example", "https://broker.example:443", library, 101},
		{"broker.example:8080", "http://broker.example:8081", library, 403},
		{"broker.example:8080", "http://other.example:8080", library, 403},
		{"broker.example:8080", "file://broker.example:8080", library, 403},
		{"rebound.example:8080", "http://rebound.example:8080", browser, 403},
		{"rebound.example:8080", "http://rebound.example:8080", "Pragma: no-cache", 403},
		{"127.0.0.1.rebound.example:8080", "http://127.0.0.1.rebound.example:8080", browser, 403},
		{"127.0.0.1:8080", "http://127.0.0.1:8080", browser, 101},
		{"[::1]:8080", "http://[::1]:8080", browser, 101},
		{"localhost:8080", "http://localhost:8080", browser, 101},
		{"127.0.0.1:8080", "http://127.0.0.1:3000", browser, 403},
		{"127.0.0.1", "http://127.0.0.1", browser, 403},
	} {
		s := layertest.Accept(t, mqttLayer)
		s.Feed([]byte(strings.Replace(with("Origin: "+c.origin, c.header), "broker", c.host, 1)))
		if status, _ := reply(t, s); status != c.status {
			t.Errorf("%v: got %d", c, status)
		}
	}
}

func TestWithoutOptionsAnyOriginAndOfferWillDo(t *testing.T) {
	s := layertest.Accept(t, websocket.Layer(websocket.Options{}))
	s.Feed([]byte(with("Origin: null", "Sec-WebSocket-Protocol: chat")))
	if status, h := reply(t, s); status != 101 || h.Get("Sec-WebSocket-Protocol") != "" {
		t.Errorf("the reply is %q", s.Out)
	}
}
