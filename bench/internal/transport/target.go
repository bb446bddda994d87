package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"

	"github.com/weirmq/weir/internal/dial"
)

// Target is a broker's address, with the settings for connecting to it.
type Target struct {
	Address dial.Address
	TLS     *tls.Config

	sources []netip.Addr
	remote  netip.AddrPort // set by Resolve, except for a Unix socket

	// Place maps a client to a number, and that number modulo the number of nodes is the client's
	// node. Place is needed only if there are several nodes.
	Place  func(client int) int
	others []*Target
}

// AddNode adds another node of the same cluster.
func (t *Target) AddNode(address string) error {
	parsed, err := dial.ParseAddress(address, t.TLS != nil)
	if err == nil && parsed.PlainTCP() != t.Address.PlainTCP() {
		err = fmt.Errorf("%v and %v must have the same transport", t.Address, parsed)
	}
	if err == nil {
		t.others = append(t.others, &Target{Address: parsed, TLS: t.TLS, sources: t.sources})
	}
	return err
}

// For returns the node that a client connects to.
func (t *Target) For(client int) *Target {
	if len(t.others) > 0 {
		if i := t.Place(client) % (1 + len(t.others)); i > 0 {
			return t.others[i-1]
		}
	}
	return t
}

// onlyTLS reports whether MQTT runs directly over TLS, without WebSocket, at every node.
func (t *Target) onlyTLS() bool {
	return strings.HasPrefix(t.Address.String(), "tls://") &&
		!slices.ContainsFunc(t.others, func(node *Target) bool { return !node.onlyTLS() })
}

const maxSources = 1 << 16

// NewTarget parses a broker's address, and a list of source addresses and CIDR blocks.
func NewTarget(address string, config *tls.Config, sources string) (*Target, error) {
	parsed, err := dial.ParseAddress(address, config != nil)
	if err != nil {
		return nil, err
	}
	t := &Target{Address: parsed, TLS: config}
	if sources == "" {
		return t, nil
	}
	if network, _ := parsed.Socket(); network != "tcp" {
		return nil, errors.New("a Unix socket has no source addresses")
	}
	for item := range strings.SplitSeq(sources, ",") {
		if err := t.addSources(strings.TrimSpace(item)); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (t *Target) addSources(text string) error {
	block, err := netip.ParsePrefix(text)
	if one, oneErr := netip.ParseAddr(text); oneErr == nil {
		block = netip.PrefixFrom(one, one.BitLen())
	} else if err != nil {
		return fmt.Errorf("source %q is neither an IP address nor a block like 127.0.1.0/24", text)
	}
	block = block.Masked()
	hasEnds := block.Bits() < block.Addr().BitLen()-1 // a network and a broadcast address, which are skipped
	for a := block.Addr(); block.Contains(a) && len(t.sources) < maxSources; a = a.Next() {
		if !hasEnds || a != block.Addr() && block.Contains(a.Next()) {
			t.sources = append(t.sources, a)
		}
	}
	return nil
}

// Resolve resolves the broker's name once, for all connections. If the name has several addresses,
// Resolve chooses the address that accepts a connection.
func (t *Target) Resolve(ctx context.Context) error {
	for _, node := range t.others {
		if err := node.Resolve(ctx); err != nil {
			return err
		}
	}
	network, address := t.Address.Socket()
	if network != "tcp" {
		return nil
	}
	remote, err := netip.ParseAddrPort(address)
	if err != nil {
		conn, err := t.dialer(0).DialContext(ctx, network, address)
		if err != nil {
			return fmt.Errorf("connect to %v: %w", t.Address, explain(err))
		}
		defer conn.Close()
		if remote, err = netip.ParseAddrPort(conn.RemoteAddr().String()); err != nil {
			return err
		}
	}
	t.remote = netip.AddrPortFrom(remote.Addr().Unmap(), remote.Port())
	for _, source := range t.sources {
		if source.Is4() != t.remote.Addr().Is4() {
			return fmt.Errorf("source %v cannot reach %v: one is IPv4 and the other IPv6", source, t.remote)
		}
	}
	return nil
}

// CheckLimits returns an error unless this machine allows the process the given number of
// connections, plus spare more descriptors.
func (t *Target) CheckLimits(connections, spare int) error {
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return err
	}
	if need := connections + spare; uint64(need) > files.Cur {
		return fmt.Errorf("%d connections need %d descriptors, and the limit is %d; raise ulimit -n, or ask for fewer clients", connections, need, files.Cur)
	}
	network, _ := t.Address.Socket()
	if ports := localPorts(); network == "tcp" && ports > 0 && connections > ports*max(len(t.sources), 1) {
		return fmt.Errorf("a source address has %d ports, so %d connections need %d addresses; give them as --source", ports, connections, (connections+ports-1)/ports)
	}
	return nil
}

func (t *Target) source(n int) (netip.Addr, bool) {
	if len(t.sources) == 0 {
		return netip.Addr{}, false
	}
	return t.sources[n%len(t.sources)], true
}

func (t *Target) dialer(source int) *net.Dialer {
	d := &net.Dialer{KeepAlive: -1}
	if from, ok := t.source(source); ok {
		d.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(from, 0))
		d.Control = func(_, _ string, socket syscall.RawConn) error {
			return socket.Control(func(fd uintptr) { sharePorts(int(fd)) })
		}
	}
	return d
}

// ErrLocal marks a failure that is caused by this machine and not by the broker.
var ErrLocal = errors.New("the generator cannot open a connection")

func explain(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		err = op.Err // the OpError would repeat the address
	}
	switch {
	case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
		return fmt.Errorf("%w: %w; raise ulimit -n, or ask for fewer clients", ErrLocal, err)
	case errors.Is(err, syscall.EADDRNOTAVAIL) && strings.HasPrefix(err.Error(), "bind"):
		return fmt.Errorf("%w: a source address is not one of this machine's", ErrLocal)
	case errors.Is(err, syscall.EADDRNOTAVAIL), errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w: its ports are exhausted; give more addresses as --source", ErrLocal)
	}
	return dial.Explain(err)
}
