package core

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"syscall"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/internal/listenurl"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/memory"
	"github.com/weirmq/weir/netio/proxy"
	tlslayer "github.com/weirmq/weir/netio/tls"
	"github.com/weirmq/weir/netio/websocket"
)

// ErrExposed is returned by Listen for an address that other machines can reach, if no authentication is configured.
var ErrExposed = errors.New("other machines could connect, and no authentication is configured")

// ListenConfig configures one listener. The zero value sets no limits beyond the broker's.
type ListenConfig struct {
	// TLS is required for tls:// and wss://. To change certificates at run time, use its GetConfigForClient. If it
	// requires client certificates that its ClientCAs have signed, that counts as authentication. A certificate with a
	// negative serial number is refused, unless the main package has the line //go:debug x509negativeserial=1.
	TLS *tls.Config
	// Identity turns a client's verified certificate into the identity that hooks see. nil uses the common name.
	Identity func(*x509.Certificate) string
	// IdentityAsUsername makes that identity the client's user name, and admits the client unless a hook denies it.
	IdentityAsUsername bool

	// Origin reports whether a WebSocket request with this Origin header may connect. nil allows all. A client
	// library that sends the listener's own address as its origin is always allowed: see [websocket.Options].
	Origin func(origin string) bool
	// Proxy reports whether a peer is a trusted proxy. A proxy's connections must begin with a PROXY protocol header.
	Proxy func(peer net.Addr) bool

	// MaxConnections limits the open connections, and ConnectionRate the new connections per second. Connections
	// beyond either are refused. 0 means no limit.
	MaxConnections, ConnectionRate int
	// MessageRate and ByteRate limit what each client may send per second. A faster client is paused. 0 means no limit.
	MessageRate, ByteRate int64
}

// Listen is [Broker.ListenWith] with the zero ListenConfig.
func (b *Broker) Listen(address string) (net.Addr, error) {
	return b.ListenWith(address, ListenConfig{})
}

// ListenWith accepts clients at HOST:PORT, or at a tcp://, tls://, ws://, wss:// or unix:// URL, and returns the
// address that was bound. With the memory driver, the address can be any name.
//
// Only loopback addresses and Unix sockets are permitted, unless Config.AllowAnonymous is set, a plugin
// authenticates, or the listener requires client certificates.
func (b *Broker) ListenWith(address string, config ListenConfig) (net.Addr, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return nil, ErrClosed
	}
	addr, err := b.listen(address, &config)
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("listen on %s: %w; stop what is using it, or choose another", address, syscall.EADDRINUSE)
	case err != nil:
		return nil, fmt.Errorf("listen on %s: %w", address, err)
	}
	return addr, nil
}

func (b *Broker) listen(address string, config *ListenConfig) (net.Addr, error) {
	_, inMemory := b.driver.(*memory.Driver)
	url, err := listenurl.Parse(address)
	if err != nil && !inMemory {
		return nil, err
	}
	if err := config.check(url); err != nil {
		return nil, err
	}
	at := listenurl.Binding{Network: "memory", Address: address}
	if !inMemory {
		if at, err = b.prepare(url, config); err != nil {
			return nil, err
		}
	}
	listener := config.brokerListener(address)
	ln, err := b.driver.Listen(at.Network, at.Address, config.wrap(b.accept(listener), url, b.handshakes))
	if err != nil {
		return nil, err
	}
	b.listeners = append(b.listeners, ln)
	if !inMemory {
		address = url.Scheme + "://" + ln.Addr().String()
	}
	b.engine.Listening(listener, address)
	return ln.Addr(), nil
}

func (c *ListenConfig) check(url listenurl.URL) error {
	switch {
	case url.TLS() && !hasCertificate(c.TLS):
		return errors.New("TLS needs a certificate and its key")
	case !url.TLS() && (c.TLS != nil || c.IdentityAsUsername):
		return errors.New("the address must begin with tls:// or wss:// to use TLS")
	case min(int64(c.MaxConnections), int64(c.ConnectionRate), c.MessageRate, c.ByteRate) < 0:
		return errors.New("a limit cannot be negative")
	}
	return nil
}

func hasCertificate(c *tls.Config) bool {
	return c != nil && (len(c.Certificates) > 0 || c.GetCertificate != nil || c.GetConfigForClient != nil)
}

func (c *ListenConfig) brokerListener(name string) *broker.Listener {
	l := &broker.Listener{
		Name: name, MaxConnections: c.MaxConnections, ConnectionRate: c.ConnectionRate, MessageRate: c.MessageRate, ByteRate: c.ByteRate,
		HasTLS: c.TLS != nil, Identity: c.Identity, IdentityAsUsername: c.IdentityAsUsername,
	}
	if l.Identity == nil {
		l.Identity = func(c *x509.Certificate) string { return c.Subject.CommonName }
	}
	return l
}

// wrap wraps accept in the listener's layers. The innermost is WebSocket, then comes TLS, and then the PROXY protocol.
func (c *ListenConfig) wrap(accept func(netio.Conn) netio.Handler, url listenurl.URL, handshakes *tlslayer.Handshakes) func(netio.Conn) netio.Handler {
	if url.WebSocket() { // [MQTT-6.0.0-4]
		accept = websocket.Layer(websocket.Options{Subprotocols: []string{"mqtt", "mqttv3.1"}, Origin: c.Origin})(accept)
	}
	if url.TLS() {
		accept = tlslayer.Layer(tlslayer.Options{Config: c.TLS, Handshakes: handshakes})(accept)
	}
	if c.Proxy != nil {
		accept = proxy.Layer(proxy.Options{Trusted: c.Proxy})(accept)
	}
	return accept
}

// prepare resolves the address to bind. It returns ErrExposed if that address is not permitted.
func (b *Broker) prepare(url listenurl.URL, c *ListenConfig) (listenurl.Binding, error) {
	at, err := url.Resolve()
	certified := c.TLS != nil && c.TLS.ClientAuth == tls.RequireAndVerifyClientCert && c.TLS.ClientCAs != nil
	switch {
	case err != nil:
		return at, err
	case at.Network == "unix":
		return at, removeStaleSocket(at.Address)
	case at.Exposed && !certified && !b.allowAnonymous && (b.plugins == nil || !b.plugins.Guard()):
		return at, ErrExposed
	}
	// A listener on [::] accepts IPv4 too, unless another listener has 0.0.0.0 on the same port.
	if host, port, _ := net.SplitHostPort(at.Address); host == "::" && slices.ContainsFunc(b.listeners, func(ln netio.Listener) bool {
		return ln.Addr().String() == "0.0.0.0:"+port
	}) {
		at.Network = "tcp6"
	}
	return at, nil
}

// removeStaleSocket removes a socket file that a killed broker has left behind.
func removeStaleSocket(path string) error {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return nil //nolint:nilerr // binding reports whatever is wrong with the path
	}
	conn, err := new(net.Dialer).DialContext(context.Background(), "unix", path)
	switch {
	case err == nil:
		return conn.Close()
	case errors.Is(err, syscall.ECONNREFUSED):
		return os.Remove(path)
	}
	return nil
}
