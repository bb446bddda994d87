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

// Access has the settings that apply to all connections of one driver.
type Access struct {
	// MaxSockets, unless it is 0, limits the broker's open connections. A connection beyond it is closed without being
	// read.
	MaxSockets int
	// Embedded marks the in-process connections of the program that embeds the broker. The hooks, MaxKeepAlive and
	// MaxConnections do not apply to them.
	Embedded bool
}

// Listener has the settings and the counts of one listening address. core.ListenConfig documents the settings.
type Listener struct {
	// Name identifies the listener to hooks.
	Name string

	MaxConnections, ConnectionRate int
	MessageRate, ByteRate          int64
	// HasTLS is set if connections begin with a TLS handshake. A handshake is expensive, so a connection that exceeds
	// ConnectionRate is then closed at once, and not refused with a CONNACK.
	HasTLS bool

	// Identity returns the name in a client's certificate. It is nil if the listener's clients have no certificates.
	Identity           func(*x509.Certificate) string
	IdentityAsUsername bool

	// Consumers marks the in-process listener of the durable consumers.
	Consumers bool

	address         string
	sockets, online atomic.Int64 // as in counters, for this listener only
	mu              sync.Mutex   // guards connectionRate
	connectionRate  rateLimiter
}

// Acceptor returns the accept function to pass to netio.Driver.Listen for a listener.
type Acceptor func(*Listener) func(netio.Conn) netio.Handler

// Use prepares the broker to serve a driver's connections. The broker's Close also closes the driver.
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

// accept returns the handler for a new connection, or nil if a limit requires closing it at once.
func (l *Listener) accept(w *worker, nc netio.Conn, maxSockets int) netio.Handler {
	what, why := incident.ConnectionLimit, ""
	switch {
	case maxSockets > 0 && w.b.counters.sockets.Load() >= int64(maxSockets):
		why = "no file descriptor can be spared"
	// MaxConnections itself is enforced at the CONNECT. The margin above it lets a client get that far, so that it can
	// take over its own dead connection, or be told why it is refused.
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

// allowConnection reports whether a new connection is within ConnectionRate. A refused connection does not count
// against the rate.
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

// Listening records that l is bound at url, so that Listeners includes it.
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
