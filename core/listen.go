package core

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/netio/memory"
)

// ErrExposed is why Listen refuses an address that other machines can reach.
var ErrExposed = errors.New("other machines could connect, and no authentication is configured")

// Listen accepts clients at HOST:PORT, tcp://HOST:PORT or unix://PATH, and returns the
// address that was bound. With the memory driver, any name will do.
//
// Without Config.AllowAnonymous or a plugin that authenticates, only loopback addresses and Unix sockets are permitted.
func (b *Broker) Listen(address string) (net.Addr, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return nil, ErrClosed
	}
	addr, err := b.listen(address)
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

func (b *Broker) listen(address string) (_ net.Addr, err error) {
	network, accept := "memory", b.accept(&broker.Listener{Name: address})
	if _, inMemory := b.driver.(*memory.Driver); !inMemory {
		if network, address, err = b.resolve(address); err != nil {
			return nil, err
		}
	}
	ln, err := b.driver.Listen(network, address, accept)
	if err != nil {
		return nil, err
	}
	b.listeners = append(b.listeners, ln)
	return ln.Addr(), nil
}

// resolve returns what to bind, so that the address that is checked is the one that is used.
func (b *Broker) resolve(url string) (network, address string, err error) {
	scheme, address, found := strings.Cut(url, "://")
	if !found {
		scheme, address = "tcp", url
	}
	switch {
	case scheme == "unix" && address != "":
		return scheme, address, removeStaleSocket(address)
	case scheme != "tcp" || address == "":
		return "", "", errors.New("write HOST:PORT, tcp://HOST:PORT or unix://PATH")
	}
	addr, err := net.ResolveTCPAddr("tcp", strings.TrimSuffix(address, "/"))
	switch {
	case err != nil:
		return "", "", err
	case !addr.IP.IsLoopback() && !b.allowAnonymous && (b.plugins == nil || !b.plugins.Guard()):
		return "", "", ErrExposed
	case addr.IP.To4() != nil: // or else 0.0.0.0 would take IPv6 too
		return "tcp4", addr.String(), nil
	}
	return "tcp", addr.String(), nil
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
