package admin

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"sync"
	"time"
)

const (
	// grace is how long a connection keeps its place in a full listener without showing the token.
	grace = 250 * time.Millisecond
	// stallTimeout is how long a reader may take nothing. A reply as a whole has no time limit.
	stallTimeout = 30 * time.Second
)

// listener bounds its connections. When it is full it closes the one that has gone longest without
// an authorized request, so that those who only hold a socket cannot lock a health check out.
type listener struct {
	net.Listener
	limit int
	// changed is told when there may be room, or an end to the waiting for it.
	changed chan struct{}

	mu     sync.Mutex
	conns  map[*conn]struct{}
	closed bool
}

func newListener(ln net.Listener, limit int) *listener {
	return &listener{Listener: ln, limit: limit, changed: make(chan struct{}, 1), conns: map[*conn]struct{}{}}
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		oldest, wait := l.plan()
		if oldest != nil {
			_ = oldest.Close() // it is gone in any case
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

// plan says how to get room for one more: by closing a connection, by waiting, or, with neither, at once.
func (l *listener) plan() (oldest *conn, wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.conns) < l.limit || l.closed {
		return nil, 0
	}
	for c := range l.conns {
		if !c.authorized && (oldest == nil || c.since.Before(oldest.since)) {
			oldest = c
		}
	}
	if oldest == nil {
		return nil, grace
	}
	if left := grace - time.Since(oldest.since); left > 0 {
		return nil, left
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

// cut closes every socket, beneath TLS, whose own Close may wait for the peer.
func (l *listener) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.conns {
		if c.authorized { // its reply is not complete
			c.reset()
		} else {
			_ = c.Conn.Close() // its goroutine may have been first
		}
	}
}

type conn struct {
	net.Conn
	l *listener
	// l.mu guards these. since is when it was accepted, or last authorized.
	authorized bool
	since      time.Time
}

// authorize keeps the connection from being closed to make room, until done is called.
func (c *conn) authorize() (done func()) {
	c.l.change(func() { c.authorized = true })
	return func() { c.l.change(func() { c.authorized, c.since = false, time.Now() }) }
}

// Write fails if the peer takes nothing for stallTimeout.
func (c *conn) Write(p []byte) (written int, err error) {
	for {
		if err := c.SetWriteDeadline(time.Now().Add(stallTimeout)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(p[written:])
		if written += n; n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
	}
}

// CloseWrite lets net/http get a refusal across to a client that is still sending.
func (c *conn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

// reset closes the socket in a way that the peer sees as an error.
func (c *conn) reset() {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // it fails only if the socket is closed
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
