package mqtttest

import (
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/testcert"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/proxy"
	tlslayer "github.com/weirmq/weir/netio/tls"
	"github.com/weirmq/weir/netio/websocket"
)

// ProxiedClient is the client address in the PROXY header that a Transport sends.
var ProxiedClient = netip.MustParseAddrPort("192.0.2.7:40000")

// ProxyV1 returns a version 1 PROXY header for a client.
func ProxyV1(client netip.AddrPort) Raw {
	if client.Addr().Is4() {
		return fmt.Appendf(nil, "PROXY TCP4 %v 127.0.0.1 %d 1883\r\n", client.Addr(), client.Port())
	}
	return fmt.Appendf(nil, "PROXY TCP6 %v ::1 %d 1883\r\n", client.Addr(), client.Port())
}

// ProxyV2 returns a version 2 PROXY header for a client. fields is appended after the addresses.
func ProxyV2(client netip.AddrPort, fields ...byte) Raw {
	family, server := byte(0x11), netip.AddrFrom4([4]byte{127, 0, 0, 1})
	if !client.Addr().Is4() {
		family, server = 0x21, netip.IPv6Loopback()
	}
	body := binary.BigEndian.AppendUint32(append(client.Addr().AsSlice(), server.AsSlice()...), uint32(client.Port())<<16|1883)
	header := append([]byte("\r\n\r\n\x00\r\nQUIT\n\x21"), family)
	return slices.Concat(binary.BigEndian.AppendUint16(header, uint16(len(body)+len(fields))), body, fields)
}

// Transport holds the server's and the client's side of a stack of layers.
type Transport struct {
	layers  []netio.Layer
	clients []func(net.Conn) (net.Conn, error)
}

// NewTransport builds a stack from layer names joined by "+", starting at the socket. The names are
// proxy, tls (1.3), tls12 and ws. The empty string gives a plain connection.
func NewTransport(t testing.TB, stack string) *Transport {
	tr := new(Transport)
	for _, name := range strings.FieldsFunc(stack, func(r rune) bool { return r == '+' }) {
		switch name {
		case "proxy":
			tr.add(proxy.Layer(proxy.Options{Trusted: func(net.Addr) bool { return true }}), func(c net.Conn) (net.Conn, error) {
				_, err := c.Write(ProxyV2(ProxiedClient))
				return c, err
			})
		case "tls":
			tr.addTLS(t, tls.VersionTLS13)
		case "tls12":
			tr.addTLS(t, tls.VersionTLS12)
		case "ws":
			tr.add(websocket.Layer(websocket.Options{Subprotocols: []string{"mqtt", "mqttv3.1"}}), func(c net.Conn) (net.Conn, error) {
				return Upgrade(c, "mqtt")
			})
		default:
			t.Fatalf("no layer is called %q", name)
		}
	}
	return tr
}

func (tr *Transport) add(layer netio.Layer, client func(net.Conn) (net.Conn, error)) {
	tr.layers, tr.clients = append(tr.layers, layer), append(tr.clients, client)
}

func (tr *Transport) addTLS(t testing.TB, version uint16) {
	ca := testcert.NewCA(t, "transport")
	server := &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}, MaxVersion: version, CurvePreferences: []tls.CurveID{tls.CurveP256}}
	client := ca.ClientConfig(nil)
	// A single curve and session resumption both make the handshakes faster.
	client.CurvePreferences, client.ClientSessionCache = server.CurvePreferences, tls.NewLRUClientSessionCache(1)
	tr.add(tlslayer.Layer(tlslayer.Options{Config: server}), func(c net.Conn) (net.Conn, error) {
		conn := tls.Client(c, client)
		return abrupt{conn}, conn.Handshake()
	})
}

// abrupt is a TLS connection whose Close sends no close_notify, because that could block on a full
// socket. CloseWrite does send a close_notify.
type abrupt struct{ *tls.Conn }

func (a abrupt) Close() error { return a.NetConn().Close() }

// Serve puts the layers below an accept function.
func (tr *Transport) Serve(accept func(netio.Conn) netio.Handler) func(netio.Conn) netio.Handler {
	for _, layer := range slices.Backward(tr.layers) {
		accept = layer(accept)
	}
	return accept
}

// Open performs the client's handshakes on a new connection, and closes the connection if they
// fail. The result's Close just closes the socket. Its CloseWrite ends the output in the way that
// the top layer's protocol defines.
func (tr *Transport) Open(raw net.Conn) (net.Conn, error) {
	conn, err := raw, raw.SetDeadline(time.Now().Add(Patience))
	for _, client := range tr.clients {
		if err == nil {
			conn, err = client(conn)
		}
	}
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	return conn, raw.SetDeadline(time.Time{})
}

// SocketDir is like t.TempDir, but omits the test's name, which could make a Unix socket's path too long.
func SocketDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "weir") //nolint:usetesting // see above
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
