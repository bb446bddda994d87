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

// AdminConfig configures [Broker.ListenAdmin]. The zero value is valid.
type AdminConfig struct {
	// TLS is nil for plain HTTP.
	TLS *tls.Config
	// Reload handles a reload request; calls do not overlap. If it is nil, such requests are refused. [Broker.Close]
	// cancels its context and waits for it to return.
	Reload func(context.Context) ReloadResult
}

// ReloadResult is the answer to a reload request. It is sent to the requester, so it must not contain secrets.
type ReloadResult struct {
	// Problems describes whatever could not be loaded, and therefore stays as it was.
	Problems []string
	// NeedRestart lists the changed settings that take effect only at the next start.
	NeedRestart []string
}

// adminPort is the broker's admin server. It has its own lock, and is closed without the broker's lock, because
// closing waits for a reload, which may itself be waiting for the broker's lock.
type adminPort struct {
	config admin.Config // the fields that New fills in

	mu     sync.Mutex
	server *admin.Server
	closed bool
}

// ListenAdmin serves the admin API, the dashboard, health checks and metrics at HOST:PORT until the broker is closed,
// and returns the address that was bound. A broker can have only one admin address.
//
// Requests to the API need the token in the file admin-token in the data folder. The file is created if it is
// missing. If the address cannot be bound, the error is a [*net.OpError].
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
