package memory

import (
	"io"
	"net"
	"sync"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/runqueue"
)

// pipeSize bounds each direction of a connection, as a socket buffer would.
const pipeSize = 64 << 10

// stream is one direction of a connection. It holds no memory while empty.
type stream struct {
	data  []byte
	ended bool // the writer has closed
	deaf  bool // the reader has closed
}

func (s *stream) write(p []byte) int {
	n := min(len(p), pipeSize-len(s.data))
	s.data = append(s.data, p[:n]...)
	return n
}

func (s *stream) read(p []byte) int {
	n := copy(p, s.data)
	if s.data = s.data[n:]; len(s.data) == 0 {
		s.data = nil
	}
	return n
}

// conn is the loop's end of a connection.
type conn struct {
	runqueue.Entry
	listener *listener
	loop     *loop

	mu      sync.Mutex
	changed sync.Cond
	in, out stream
	blocked bool // a write to out fell short

	// The loop's own.
	handler                       netio.Handler
	paused, eof, closed, released bool
}

func (c *conn) Loop() int            { return c.loop.index }
func (c *conn) RemoteAddr() net.Addr { return c.listener.addr }
func (c *conn) Wake()                { c.loop.queue.Push(c) }

// Run is the connection's turn on its loop.
func (c *conn) Run() {
	if c.released {
		return
	}
	if c.handler == nil {
		c.loop.conns[c] = struct{}{}
		if c.handler = c.listener.accept(c); c.handler == nil {
			c.closed = true
		}
	}
	c.ReadNow()
	if !c.closed {
		c.handler.OnWake()
	}
	if c.closed {
		c.release()
	}
}

func (c *conn) release() {
	c.closed, c.released = true, true
	delete(c.loop.conns, c)
	c.mu.Lock()
	c.in, c.out.ended = stream{deaf: true}, true
	c.mu.Unlock()
	c.changed.Broadcast()
	if c.handler != nil {
		c.handler.OnClose()
	}
}

func (c *conn) ReadNow() bool {
	if c.paused || c.eof || c.closed {
		return false
	}
	c.mu.Lock()
	n, ended := c.in.read(c.loop.buf), c.in.ended
	c.mu.Unlock()
	switch {
	case n > 0:
		c.changed.Broadcast()
		if ended {
			c.Wake()
		}
		c.handler.OnData(c.loop.buf[:n])
	case ended:
		c.eof = true
		c.handler.OnEOF(io.EOF)
	}
	return n > 0 || ended
}

func (c *conn) Write(bufs [][]byte) (written int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.changed.Broadcast()
	for _, b := range bufs {
		n := len(b)
		if !c.out.deaf && !c.out.ended {
			n = c.out.write(b)
		}
		if written += n; n < len(b) {
			c.blocked = true
			break
		}
	}
	return written
}

func (c *conn) Pause() { c.paused = true }

func (c *conn) Resume() {
	if c.paused {
		c.paused = false
		c.Wake()
	}
}

func (c *conn) CloseWrite() {
	c.mu.Lock()
	c.out.ended = true
	c.mu.Unlock()
	c.changed.Broadcast()
}

func (c *conn) Close() {
	c.closed = true
	c.Wake()
}
