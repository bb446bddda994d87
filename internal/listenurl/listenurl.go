// Package listenurl parses the addresses at which a broker listens.
package listenurl

import (
	"errors"
	"fmt"
	"net"
	"strings"
)

// URL is a listener's address.
type URL struct {
	// Scheme is tcp, tls, ws, wss or unix.
	Scheme string
	// Address is HOST:PORT, or the path of a Unix socket.
	Address string
}

var errForm = errors.New("write HOST:PORT, tcp://HOST:PORT or unix://PATH, or tls://, ws:// or wss:// with HOST:PORT")

// Parse parses HOST:PORT or a URL. It ignores the path of a WebSocket URL, since the listener
// serves every path.
func Parse(text string) (URL, error) {
	scheme, address, found := strings.Cut(text, "://")
	if !found {
		scheme, address = "tcp", text
	}
	u := URL{strings.ToLower(scheme), address}
	switch u.Scheme {
	case "unix":
	case "ws", "wss":
		u.Address, _, _ = strings.Cut(address, "/")
	case "tcp", "tls":
		u.Address = strings.TrimSuffix(address, "/")
	default:
		return URL{}, errForm
	}
	if u.Address == "" {
		return URL{}, errForm
	}
	if u.Scheme == "unix" {
		return u, nil
	}
	switch _, port, err := net.SplitHostPort(u.Address); {
	case err != nil && strings.Count(u.Address, ":") > 1 && !strings.Contains(u.Address, "["):
		return URL{}, errors.New("put an IPv6 address in brackets, as in [::1]:1883")
	case err != nil:
		return URL{}, fmt.Errorf("%w; %w", err, errForm)
	case strings.ContainsAny(port, "/?"):
		return URL{}, fmt.Errorf("nothing may follow the port; %w", errForm)
	}
	return u, nil
}

// TLS reports whether the listener speaks TLS.
func (u URL) TLS() bool { return u.Scheme == "tls" || u.Scheme == "wss" }

// WebSocket reports whether the listener speaks WebSocket.
func (u URL) WebSocket() bool { return u.Scheme == "ws" || u.Scheme == "wss" }

// Binding is a resolved address to bind. The name is resolved only once, so that the address that
// is checked for exposure is the address that is bound.
type Binding struct {
	Network, Address string
	// Exposed reports that other machines can reach the address.
	Exposed bool
}

// Resolve resolves the URL's host name.
func (u URL) Resolve() (Binding, error) {
	if u.Scheme == "unix" {
		return Binding{Network: "unix", Address: u.Address}, nil
	}
	addr, err := net.ResolveTCPAddr("tcp", u.Address)
	if err != nil {
		return Binding{}, err
	}
	b := Binding{"tcp", addr.String(), !addr.IP.IsLoopback()}
	if addr.IP.To4() != nil { // with "tcp", 0.0.0.0 would accept IPv6 too
		b.Network = "tcp4"
	}
	return b, nil
}
