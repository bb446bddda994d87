package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
)

// Address is where a broker listens.
type Address struct{ url url.URL }

var (
	schemeAliases = map[string]string{"mqtt": "tcp", "mqtts": "tls"}
	usualPorts    = map[string]string{"tcp": "1883", "tls": "8883", "ws": "80", "wss": "443"}
)

// ParseAddress reads HOST:PORT or a URL. A missing port is the scheme's usual one. With secure, an
// address without a scheme is a TLS one, and a scheme without TLS is an error.
func ParseAddress(text string, secure bool) (Address, error) {
	if path, ok := strings.CutPrefix(text, "unix://"); ok && path != "" && !secure {
		return Address{url.URL{Scheme: "unix", Path: path}}, nil
	}
	if strings.Contains(text, "@") && !strings.HasPrefix(text, "unix://") { // not quoted, since it may hold a password
		return Address{}, errors.New("the address has a user name or password; give them as --username and --password")
	}
	scheme, rest, found := strings.Cut(text, "://")
	if !found {
		if scheme, rest = "tcp", text; secure {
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

// String leaves out a WebSocket's query, which may hold a token.
func (a Address) String() string { return a.url.Scheme + "://" + a.url.Host + a.url.Path }

func (a Address) open(ctx context.Context, config *tls.Config) (net.Conn, error) {
	switch a.url.Scheme {
	case "unix":
		return new(net.Dialer).DialContext(ctx, "unix", a.url.Path)
	case "tls", "wss":
		return (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", a.url.Host)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", a.url.Host)
}

// dial returns a stream that is ready for a CONNECT.
func (a Address) dial(ctx context.Context, config *tls.Config) (net.Conn, error) {
	conn, err := a.open(ctx, config)
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		err = op.Err // the rest repeats the address
	}
	if err != nil || !strings.HasPrefix(a.url.Scheme, "ws") {
		return conn, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	socket, err := upgrade(conn, &a.url)
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("the WebSocket handshake failed: %w", err)
	}
	return socket, nil
}
