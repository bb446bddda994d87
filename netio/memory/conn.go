package memory

import (
	"io"
	"net"
	"sync"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
	"github.com/weirmq/weir/netio/internal/runqueue"
)

// pipeSize bounds each direction of a connection, as a socket buffer would.
const pipeSize = 64 << 10

func fill(pipe *layer.Buffer, p []byte) int {
	n := min(len(p), pipeSize-pipe.Len())
	pipe.Append(p[:n])
	return n
}

// conn is the loop's end of a connection. It holds no buffer while idle.
type conn struct {
	runqueue.Entry
	slot     int32 // the index in loop.conns
	listener *listener
	loop     *loop

	mu      sync.Mutex
	in, out layer.Buffer
	waits   *waits
	// A direction has ended when its writer has closed it. outReaderClosed is set when the client has closed.
	inEnded, outEnded, outReaderClosed bool
	blocked                            bool // out was too full for a whole write
	released                           bool // the loop's end is closed; only the loop sets it

	// Only the loop uses the fields below.
	paused, eof, closed bool
	handler             netio.Handler
}

func (c *conn) Loop() int            { return c.loop.index }
func (c *conn) RemoteAddr() net.Addr { return c.listener.addr }
func (c *conn) Wake()                { c.loop.queue.Push(c) }

// unlock wakes the client's blocked calls, and unlocks the mutex.
func (c *conn) unlock() {
	if c.waits != nil {
		c.waits.changed.Broadcast()
	}
	c.mu.Unlock()
}

// Run implements runqueue.Task. It handles the connection's pending work on its loop.
func (c *conn) Run() {
	if c.released {
		return
	}
	if c.handler == nil {
		c.loop.add(c)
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
	c.loop.remove(c)
	c.mu.Lock()
	c.closed, c.released, c.outEnded = true, true, true
	c.in.Reset()
	c.unlock()
	if handler := c.handler; handler != nil {
		c.handler = nil // the client's end may keep c in memory for longer
		handler.OnClose()
	}
}

func (c *conn) ReadNow() bool {
	if c.paused || c.eof || c.closed {
		return false
	}
	c.mu.Lock()
	input, ended := c.in.Take(), c.inEnded
	if input.Len() == 0 {
		c.mu.Unlock()
		c.eof = ended
		if ended {
			c.handler.OnEOF(io.EOF)
		}
		return ended
	}
	c.unlock()
	if ended {
		c.Wake()
	}
	c.handler.OnData(input.Bytes())
	input.Reset()
	return true
}

// AllowsInsertion supports netio.AllowsInsertion.
func (*conn) AllowsInsertion() bool { return true }

func (c *conn) Write(bufs [][]byte) (written int) {
	c.mu.Lock()
	defer c.unlock()
	for _, b := range bufs {
		n := len(b)
		if !c.outReaderClosed && !c.outEnded {
			n = fill(&c.out, b)
		}
		written += n
		if n < len(b) {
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
	c.outEnded = true
	c.unlock()
}

func (c *conn) Close() {
	c.closed = true
	c.Wake()
}
