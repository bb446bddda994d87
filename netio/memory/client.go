package memory

import (
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// client is the blocking end of a connection.
type client struct{ pipe *conn }

// waits is the state for blocking calls. A connection has one only while a call is blocked or a
// deadline is set. The pipe's mutex guards it.
type waits struct {
	changed         sync.Cond
	blocked         int
	readBy, writeBy time.Time
}

var waitsPool = sync.Pool{New: func() any { return new(waits) }}

func (c client) needWaits() *waits {
	if c.pipe.waits == nil {
		c.pipe.waits, _ = waitsPool.Get().(*waits)
		c.pipe.waits.changed.L = &c.pipe.mu
	}
	return c.pipe.waits
}

func (c client) releaseWaits() {
	if w := c.pipe.waits; w.blocked == 0 && w.readBy.IsZero() && w.writeBy.IsZero() {
		c.pipe.waits, w.changed.L = nil, nil
		waitsPool.Put(w)
	}
}

func (c client) Read(p []byte) (int, error) {
	pipe := c.pipe
	pipe.mu.Lock()
	defer pipe.mu.Unlock()
	for pipe.out.Len() == 0 {
		switch {
		case pipe.outReaderClosed:
			return 0, net.ErrClosed
		case pipe.outEnded:
			return 0, io.EOF
		case !c.wait(c.needWaits().readBy):
			return 0, os.ErrDeadlineExceeded
		}
	}
	if pipe.blocked {
		pipe.blocked = false
		pipe.Wake()
	}
	n := copy(p, pipe.out.Bytes())
	pipe.out.Drop(n)
	return n, nil
}

func (c client) Write(p []byte) (n int, err error) {
	pipe := c.pipe
	pipe.mu.Lock()
	defer pipe.mu.Unlock()
	for {
		switch {
		case pipe.inEnded:
			return n, net.ErrClosed
		case pipe.released:
			return n, io.ErrClosedPipe
		}
		n += fill(&pipe.in, p[n:])
		pipe.Wake()
		if n == len(p) {
			return n, nil
		}
		if !c.wait(c.needWaits().writeBy) {
			return n, os.ErrDeadlineExceeded
		}
	}
}

// wait sleeps until the pipe changes. It reports false if the deadline has passed.
func (c client) wait(deadline time.Time) bool {
	if !deadline.IsZero() {
		left := time.Until(deadline)
		if left <= 0 {
			return false
		}
		defer time.AfterFunc(left, func() { c.change(func() {}) }).Stop()
	}
	w := c.pipe.waits
	w.blocked++
	w.changed.Wait()
	w.blocked--
	c.releaseWaits()
	return true
}

func (c client) change(f func()) {
	c.pipe.mu.Lock()
	f()
	c.pipe.unlock()
}

// CloseWrite ends the client's output, as on a TCP connection.
func (c client) CloseWrite() error {
	c.change(func() { c.pipe.inEnded = true })
	c.pipe.Wake()
	return nil
}

func (c client) Close() error {
	c.change(func() {
		c.pipe.out.Reset()
		c.pipe.outReaderClosed = true
	})
	return c.CloseWrite()
}

func (c client) LocalAddr() net.Addr  { return c.pipe.listener.addr }
func (c client) RemoteAddr() net.Addr { return c.pipe.listener.addr }

func (c client) setDeadlines(set func(*waits)) error {
	c.change(func() {
		set(c.needWaits())
		c.releaseWaits()
	})
	return nil
}

func (c client) SetDeadline(t time.Time) error {
	return c.setDeadlines(func(w *waits) { w.readBy, w.writeBy = t, t })
}

func (c client) SetReadDeadline(t time.Time) error {
	return c.setDeadlines(func(w *waits) { w.readBy = t })
}

func (c client) SetWriteDeadline(t time.Time) error {
	return c.setDeadlines(func(w *waits) { w.writeBy = t })
}
