package core

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/weirmq/weir/core/internal/admin"
	"github.com/weirmq/weir/internal/adminapi"
)

// AdminConfig configures [Broker.ListenAdmin]. The zero value will do.
type AdminConfig struct {
	// TLS is nil for plain HTTP.
	TLS *tls.Config
	// Reload answers a request to reload, one at a time; if it is nil, that is refused.
	// [Broker.Close] ends its context, and waits for it.
	Reload func(context.Context) ReloadResult
}

// ReloadResult is what a reload tells whoever asked for it. It must hold no secret.
type ReloadResult struct {
	// Problems are what could not be loaded, and so stays as it was.
	Problems []string
	// NeedRestart are the settings that have changed, and take effect only at the next start.
	NeedRestart []string
}

// adminPort has a lock of its own, and is closed without the broker's, for which a reload may be waiting.
type adminPort struct {
	config admin.Config // the part that New knows

	mu     sync.Mutex
	server *admin.Server
	closed bool
}

// ListenAdmin serves the admin API, the dashboard, health checks and metrics at HOST:PORT until the
// broker is closed, and returns the address that was bound. A broker has one such address.
//
// The API needs the token in the data folder's file admin-token, which is made if there is none.
// If the address cannot be bound, the error is a [*net.OpError].
func (b *Broker) ListenAdmin(address string, config AdminConfig) (net.Addr, error) {
	p := &b.admin
	p.mu.Lock()
	defer p.mu.Unlock()
	switch _, _, err := net.SplitHostPort(address); {
	case p.closed:
		return nil, ErrClosed
	case p.server != nil:
		return nil, errors.New("the broker has an admin address already")
	case err != nil:
		return nil, fmt.Errorf("the admin address %q is not HOST:PORT", address)
	case config.TLS != nil && !hasCertificate(config.TLS):
		return nil, errors.New("the admin address has a TLS configuration without a certificate")
	}
	all := p.config
	all.Engine, all.TLS = b.engine, config.TLS
	if config.Reload != nil {
		all.Reload = func(ctx context.Context) adminapi.Reload { return adminapi.Reload(config.Reload(ctx)) }
	}
	ln, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, err
	}
	if p.server, err = admin.Start(ln, all); err != nil {
		return nil, errors.Join(err, ln.Close())
	}
	if tcp, ok := ln.Addr().(*net.TCPAddr); ok && !tcp.IP.IsLoopback() && config.TLS == nil {
		all.Logger.Warn("other machines can reach the admin port, and without TLS its token crosses the network in the clear", "address", tcp.String())
	}
	return ln.Addr(), nil
}

func (p *adminPort) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.server != nil && !p.closed {
		p.server.Close()
	}
	p.closed = true
}
