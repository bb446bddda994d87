package admin

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// evictAfter is how long a connection may go without a new request before a full
	// listener may close it.
	evictAfter = 250 * time.Millisecond
	// After the listener has closed a silent connection, many more may be queued ahead of a health check. For silenceMemory,
	// it therefore closes a silent connection as early as evictSilentAfter.
	evictSilentAfter = 10 * time.Millisecond
	silenceMemory    = time.Second
	// stallTimeout is how long a write may make no progress. A reply as a whole has no time limit.
	stallTimeout = 30 * time.Second
)

// listener limits the number of its connections. When it is full, it closes the connection that has
// gone longest without a request, unless an authorized request is in progress there. So clients that
// only hold a socket open cannot lock out a health check.
type listener struct {
	net.Listener
	limit int
	// changed wakes Accept when there may be room, or when the listener is closed.
	changed chan struct{}

	mu     sync.Mutex
	conns  map[*conn]struct{}
	closed bool
	// waiting counts the connections whose requests wait for a slot. They do not count against limit.
	waiting int
	// evictedSilentAt is when a silent connection was last closed to make room.
	evictedSilentAt time.Time
}

func newListener(ln net.Listener, limit int) *listener {
	return &listener{Listener: ln, limit: limit, changed: make(chan struct{}, 1), conns: map[*conn]struct{}{}}
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		oldest, wait := l.planRoom()
		if oldest != nil {
			_ = oldest.Close() // the connection is gone even if Close fails
		}
		if wait == 0 {
			break
		}
		select {
		case <-l.changed:
		case <-time.After(wait):
		}
	}
	nc, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil, errors.Join(net.ErrClosed, nc.Close())
	}
	c := &conn{Conn: nc, l: l, since: time.Now()}
	l.conns[c] = struct{}{}
	return c, nil
}

// planRoom says how to make room for one more connection: by closing oldest, or by waiting. If it
// returns neither, there is room already.
func (l *listener) planRoom() (oldest *conn, wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.conns)-l.waiting < l.limit || l.closed {
		return nil, 0
	}
	silentGrace := evictAfter
	if time.Since(l.evictedSilentAt) < silenceMemory {
		silentGrace = evictSilentAfter
	}
	wait = silentGrace
	for c := range l.conns {
		grace := evictAfter
		if c.silent() {
			grace = silentGrace
		}
		if left := grace - time.Since(c.since); !c.authorized && left < wait {
			oldest, wait = c, left
		}
	}
	if wait > 0 {
		return nil, wait
	}
	if oldest.silent() {
		l.evictedSilentAt = time.Now()
	}
	return oldest, 0
}

func (l *listener) change(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
	select {
	case l.changed <- struct{}{}:
	default:
	}
}

func (l *listener) Close() error {
	l.change(func() { l.closed = true })
	return l.Listener.Close()
}

// closeAll closes every socket directly. It bypasses TLS, whose Close may wait for the peer.
func (l *listener) closeAll() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.conns {
		if c.authorized { // a reply is in progress, and must not look complete
			c.reset()
		} else {
			_ = c.Conn.Close() // the connection's goroutine may have closed it already
		}
	}
}

type conn struct {
	net.Conn
	l *listener
	// l.mu guards these fields. since is when the connection was accepted, when its last request
	// began, or when its last authorized request ended.
	authorized bool
	since      time.Time
	// reading is set during a Read. served is set from the first request, or from the first Write of a TLS handshake.
	reading, served atomic.Bool
}

// silent reports whether the server is still waiting for the connection's first request, or for its TLS ClientHello.
func (c *conn) silent() bool { return c.reading.Load() && !c.served.Load() }

func (c *conn) Read(p []byte) (int, error) {
	c.reading.Store(true)
	defer c.reading.Store(false)
	return c.Conn.Read(p)
}

// beginRequest notes that a request has begun. It reports whether the listener is nearly full. The connection must then be
// closed after the reply, so that clients which repeat their requests take turns with new connections.
func (c *conn) beginRequest() (crowded bool) {
	c.l.mu.Lock()
	defer c.l.mu.Unlock()
	c.since = time.Now()
	c.served.Store(true)
	return len(c.l.conns) > maxRequests(c.l.limit)
}

// maxRequests returns how many of a listener's connections may have an authorized request in progress.
func maxRequests(connections int) int { return connections - connections/4 }

// authorize protects the connection from being closed to make room, until done is called.
func (c *conn) authorize() (done func()) {
	c.l.change(func() { c.authorized = true })
	return func() { c.l.change(func() { c.authorized, c.since = false, time.Now() }) }
}

// beginWait leaves the connection out of the listener's limit until done is called. It reports false, and does nothing,
// if the waiting connections have reached the number room.
func (c *conn) beginWait(room int) (done func(), ok bool) {
	c.l.change(func() {
		ok = c.l.waiting < room
		if ok {
			c.l.waiting++
		}
	})
	return func() { c.l.change(func() { c.l.waiting-- }) }, ok
}

// Write fails if the peer reads nothing for stallTimeout.
func (c *conn) Write(p []byte) (written int, err error) {
	c.served.Store(true)
	for {
		if err := c.SetWriteDeadline(time.Now().Add(stallTimeout)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(p[written:])
		written += n
		if n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
	}
}

// CloseWrite lets net/http deliver an error reply to a client that is still sending.
func (c *conn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

// reset closes the socket in a way that the peer sees as an error.
func (c *conn) reset() {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // fails only if the socket is closed
	}
	_ = c.Conn.Close()
}

func (c *conn) Close() error {
	defer c.l.change(func() { delete(c.l.conns, c) })
	return c.Conn.Close()
}

type connKey struct{}

func withConn(ctx context.Context, nc net.Conn) context.Context {
	if secure, ok := nc.(*tls.Conn); ok {
		nc = secure.NetConn()
	}
	return context.WithValue(ctx, connKey{}, nc)
}

func connOf(ctx context.Context) *conn {
	c, _ := ctx.Value(connKey{}).(*conn)
	return c
}
