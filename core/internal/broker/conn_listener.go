package broker

import (
	"crypto/x509"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/netio"
)

// Access is the terms on which a driver's connections are taken.
type Access struct {
	// MaxSockets, if not 0, is how many connections may exist before a new one is closed unread.
	MaxSockets int
	// Embedded marks the connections of the embedding program, to which the hooks, and the limits on
	// keep alive and on connections, do not apply.
	Embedded bool
}

// Listener is the terms of one address. core.ListenConfig documents them.
type Listener struct {
	// Name is what hooks are told.
	Name string

	MaxConnections, ConnectionRate int
	MessageRate, ByteRate          int64
	// HasTLS is set if a connection must not be let as far as its CONNECT just to be refused.
	HasTLS bool

	// Identity is nil if clients have no certificates.
	Identity           func(*x509.Certificate) string
	IdentityAsUsername bool

	address         string
	sockets, online atomic.Int64
	mu              sync.Mutex
	connectionRate  rateLimiter
}

// Acceptor returns the function with which a listener accepts.
type Acceptor func(*Listener) func(netio.Conn) netio.Handler

// Use hands the broker a driver, which it will close.
func (b *Broker) Use(d netio.Driver, access Access) Acceptor {
	workers := make([]*worker, d.Loops())
	for i := range workers {
		workers[i] = &worker{b: b, embedded: access.Embedded, router: newRouter(), bufs: make([][]byte, 0, 64)}
	}
	if limiter, ok := d.(inputbudget.ReadLimiter); ok {
		b.input.Watch(limiter)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.drivers, b.workers = append(b.drivers, d), append(b.workers, workers...)
	return func(l *Listener) func(netio.Conn) netio.Handler {
		l.connectionRate = fullAllowance
		if l.IdentityAsUsername {
			b.certificateUsers.Store(true)
		}
		return func(nc netio.Conn) netio.Handler { return l.accept(workers[nc.Loop()], nc, access.MaxSockets) }
	}
}

func (l *Listener) accept(w *worker, nc netio.Conn, maxSockets int) netio.Handler {
	what, why := incident.ConnectionLimit, ""
	switch {
	case maxSockets > 0 && w.b.counters.sockets.Load() >= int64(maxSockets):
		why = "no file descriptor can be spared"
	// The margin lets a client take over its own dead connection, or be told why it is refused.
	case l.MaxConnections > 0 && l.sockets.Load() >= int64(l.MaxConnections+max(l.MaxConnections/8, 32)):
		why = l.explainConnectionLimit()
	default:
		tooSoon := l.ConnectionRate > 0 && !l.allowConnection(w.b.now())
		if !tooSoon || !l.HasTLS {
			c := newConn(w, nc, l)
			c.overRate = tooSoon
			return c
		}
		what, why = incident.ConnectionRate, l.explainConnectionRate()
	}
	w.b.reporter.Report(what, why, slog.String("remote", nc.RemoteAddr().String()))
	return nil
}

// allowConnection reports whether a new connection is within the rate. One that is not does not count.
func (l *Listener) allowConnection(now instant) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	within := l.connectionRate.readyAt() <= now.uptime
	if within {
		l.connectionRate.take(now.uptime, 1, int64(l.ConnectionRate))
	}
	return within
}

func (l *Listener) explainConnectionLimit() string {
	return fmt.Sprintf("the listener has its limit of %d connections", l.MaxConnections)
}

func (l *Listener) explainConnectionRate() string {
	return fmt.Sprintf("the listener takes %d new connections a second", l.ConnectionRate)
}

// Listening adds a listener that is bound at a URL to those that Listeners returns.
func (b *Broker) Listening(l *Listener, url string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	l.address, b.listeners = url, append(b.listeners, l)
}

// Listeners returns the addresses at which clients are accepted.
func (b *Broker) Listeners() []adminapi.Listener {
	b.mu.Lock()
	defer b.mu.Unlock()
	list := make([]adminapi.Listener, len(b.listeners))
	for i, l := range b.listeners {
		list[i] = adminapi.Listener{Address: l.address, Connections: l.sockets.Load()}
	}
	return list
}
