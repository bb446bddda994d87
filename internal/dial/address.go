// Package dial connects a client to a broker over any transport.
package dial

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"
)

// Address is where a broker listens.
type Address struct{ url url.URL }

var (
	schemeAliases = map[string]string{"mqtt": "tcp", "mqtts": "tls"}
	usualPorts    = map[string]string{"tcp": "1883", "tls": "8883", "ws": "80", "wss": "443"}
)

// ParseAddress parses HOST:PORT or a URL. If the port is missing, the scheme's default port is
// used. If secure is set, an address without a scheme uses TLS, and a scheme without TLS is an error.
func ParseAddress(text string, secure bool) (Address, error) {
	if path, ok := strings.CutPrefix(text, "unix://"); ok && path != "" && !secure {
		return Address{url.URL{Scheme: "unix", Path: path}}, nil
	}
	// The error does not quote the address, since it may hold a password.
	if strings.Contains(text, "@") && !strings.HasPrefix(text, "unix://") {
		return Address{}, errors.New("the address has a user name or password; give them as --username and --password")
	}
	scheme, rest, found := strings.Cut(text, "://")
	if !found {
		scheme, rest = "tcp", text
		if secure {
			scheme = "tls"
		}
	}
	scheme = strings.ToLower(scheme)
	scheme = cmp.Or(schemeAliases[scheme], scheme)
	if secure && scheme != "tls" && scheme != "wss" {
		return Address{}, fmt.Errorf("certificates are of no use with %q; write tls:// or wss://", text)
	}
	u, err := url.Parse(scheme + "://" + rest)
	if err != nil || usualPorts[scheme] == "" || u.Host == "" || u.RequestURI() != "/" && !strings.HasPrefix(scheme, "ws") {
		return Address{}, fmt.Errorf("%q is not an address; write HOST:PORT, or a tcp://, tls://, ws://, wss:// or unix:// URL", text)
	}
	u.Host = net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), usualPorts[scheme]))
	return Address{*u}, nil
}

// String omits the query of a WebSocket URL, which may hold a token.
func (a Address) String() string { return a.url.Scheme + "://" + a.url.Host + a.url.Path }

// TLS reports whether the address uses TLS.
func (a Address) TLS() bool { return a.url.Scheme == "tls" || a.url.Scheme == "wss" }

// Socket returns the arguments for net.Dial.
func (a Address) Socket() (network, address string) {
	if a.url.Scheme == "unix" {
		return "unix", a.url.Path
	}
	return "tcp", a.url.Host
}

// PlainTCP reports whether MQTT runs directly over TCP, without TLS or WebSocket.
func (a Address) PlainTCP() bool { return a.url.Scheme == "tcp" }

// Dial returns a stream that is ready for a CONNECT. config may be nil.
func (a Address) Dial(ctx context.Context, config *tls.Config) (net.Conn, error) {
	network, address := a.Socket()
	socket, err := (&net.Dialer{KeepAlive: -1}).DialContext(ctx, network, address)
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // the OpError would repeat the address
	}
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = socket.SetDeadline(time.Now()) })()
	conn, err := a.Handshake(socket, config)
	if err != nil {
		_ = socket.Close()
	}
	return conn, err
}

// Handshake performs the TLS and WebSocket handshakes that the address needs, if any, on a
// connected socket.
func (a Address) Handshake(conn net.Conn, config *tls.Config) (net.Conn, error) {
	if a.TLS() {
		config = cmp.Or(config, new(tls.Config)).Clone()
		config.ServerName = cmp.Or(config.ServerName, a.url.Hostname())
		secured := tls.Client(conn, config)
		err := secured.Handshake()
		if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
			err = fmt.Errorf("%w; give the broker's authority as --ca", err)
		}
		if err != nil {
			return nil, fmt.Errorf("the TLS handshake failed: %w", Explain(err))
		}
		conn = secured
	}
	if !strings.HasPrefix(a.url.Scheme, "ws") {
		return conn, nil
	}
	upgraded, err := upgrade(conn, &a.url)
	if err != nil {
		return nil, fmt.Errorf("the WebSocket handshake failed: %w", Explain(err))
	}
	return upgraded, nil
}
