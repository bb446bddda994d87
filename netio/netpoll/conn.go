package netpoll

import (
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/cloudwego/netpoll"
	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/runqueue"
	"github.com/weirmq/weir/netio/internal/socket"
)

// interest is the set of events that the poller watches a connection for.
type interest uint8

const (
	watchRead interest = 1 << iota
	watchWrite
	// edgeConsumed marks a write-only watch whose event has fired, so that it must be registered
	// again. netpoll makes a write-only watch edge-triggered, and there is no new edge if a write
	// was partial for a reason other than a full socket.
	edgeConsumed
)

// conn is a socket. Only its loop uses and closes the descriptor, so a descriptor number that the
// system has reused is never written to by mistake.
type conn struct {
	runqueue.Entry
	hungUp atomic.Bool // netpoll has removed the operator; set on one of netpoll's goroutines

	listener *socket.Listener
	loop     *loop
	op       *netpoll.FDOperator // nil before the connection is opened, and after it is released
	handler  netio.Handler
	peer     netip.AddrPort
	fd, slot int32

	watching interest
	paused   bool
	// readUnwatched is set once input arrives during a pause. Until then the poller keeps watching,
	// so a pause costs no system call.
	readUnwatched bool
	blocked       bool // a write was partial
	retrying      bool
	backoff       socket.Backoff
	eof           bool
	closed        bool
}

func (c *conn) Loop() int { return c.loop.state.Index }

func (c *conn) RemoteAddr() net.Addr { return c.listener.RemoteAddr(c.peer) }

func (c *conn) Wake() { c.loop.queue.Push(c) }

// Run implements runqueue.Task. It handles the connection's pending work after a batch of events.
func (c *conn) Run() {
	if c.op == nil {
		if !c.closed {
			c.open()
		}
		return
	}
	if c.hungUp.Load() && c.ReadNow() {
		c.Wake() // the poller sends no more events, so keep reading
	}
	if !c.closed {
		c.handler.OnWake()
	}
	c.applyChanges()
}

// applyChanges releases the connection if the handler has closed it, and otherwise updates the poller.
func (c *conn) applyChanges() {
	if c.closed || c.watch() != nil {
		c.release()
	}
}

func (c *conn) open() {
	c.op = c.loop.poll.Alloc()
	c.op.FD, c.op.OnRead, c.op.OnHup, c.op.Outputs = int(c.fd), c.onReadable, c.onHangup, noOutput
	c.loop.add(c)
	if c.handler = c.listener.Accept(c); c.handler == nil {
		c.closed = true
	}
	c.applyChanges()
	c.listener.AcceptDone()
}

// noOutput handles a write event that was already in the current batch when its watch was removed.
func noOutput([][]byte) ([][]byte, bool) { return nil, false }

func (c *conn) release() {
	c.closed = true
	c.unwatch()
	c.loop.free(c.op)
	c.op = nil
	c.loop.remove(c)
	_ = unix.Close(int(c.fd)) // the descriptor is released even if Close fails
	if c.handler != nil {
		c.handler.OnClose()
	}
}

// watch updates the poller's interest to match the connection's state.
func (c *conn) watch() error {
	var want interest
	if !c.readUnwatched && !c.eof {
		want |= watchRead
	}
	if c.blocked {
		want |= watchWrite
	}
	if c.hungUp.Load() {
		c.retryWrite()
		want = 0
	}
	if want == c.watching {
		return nil
	}
	// Register again instead of modifying the registration, which also works if netpoll has just
	// removed the operator.
	c.unwatch()
	// On kqueue, netpoll removes the write filter at a hangup if OnWrite is set, and logs an error
	// if there is no such filter. So OnWrite is set only while writes are watched.
	c.watching, c.op.OnWrite = want, nil
	if c.blocked {
		c.op.OnWrite = c.onWritable
	}
	poll := c.loop.poll
	switch want {
	case 0:
		return nil
	case watchWrite:
		return poll.Control(c.op, netpoll.PollWritable)
	}
	if err := poll.Control(c.op, netpoll.PollReadable); err != nil || want == watchRead {
		return err
	}
	return poll.Control(c.op, netpoll.PollR2RW)
}

func (c *conn) unwatch() {
	if c.watching != 0 {
		detach(c.loop.poll, c.op)
		c.watching = 0
	}
}

// retryWrite retries a blocked write from a timer, because the poller stops watching a socket whose
// peer has ended its output.
func (c *conn) retryWrite() {
	if !c.blocked || c.retrying {
		return
	}
	c.retrying = true
	retry := &runqueue.Func{Do: func() {
		c.retrying, c.blocked = false, false
		c.Wake()
	}}
	time.AfterFunc(c.backoff.Next(), func() { c.loop.queue.Push(retry) })
}

func (c *conn) onReadable(netpoll.Poll) error {
	if c.paused {
		c.readUnwatched = true
		c.Wake()
	}
	c.ReadNow()
	return nil
}

func (c *conn) onWritable(netpoll.Poll) error {
	if c.watching == watchWrite {
		c.watching |= edgeConsumed
	}
	c.blocked = false
	c.Wake()
	return nil
}

func (c *conn) onHangup(netpoll.Poll) error {
	c.hungUp.Store(true)
	c.Wake()
	return nil
}

func (c *conn) ReadNow() bool {
	if c.paused || c.eof || c.closed {
		return false
	}
	n, errno := socket.Read(int(c.fd), c.loop.state.Limit(c.loop.buf))
	switch {
	case errno == unix.EAGAIN || errno == unix.EINTR:
		return false
	case errno == 0 && n > 0:
		c.handler.OnData(c.loop.buf[:n])
		return true
	}
	err := io.EOF
	if errno != 0 {
		err = errno
	}
	c.eof = true
	c.Wake()
	c.handler.OnEOF(err)
	return true
}

// AllowsInsertion supports netio.AllowsInsertion.
func (*conn) AllowsInsertion() bool { return true }

func (c *conn) Write(bufs [][]byte) int {
	if c.blocked {
		return 0
	}
	if c.closed {
		return socket.Size(bufs)
	}
	written, full := c.loop.writer.Write(int(c.fd), bufs)
	if written > 0 {
		c.backoff = 0
	}
	if full {
		c.blocked = true
		c.Wake()
	}
	return written
}

func (c *conn) Pause() { c.paused = true }

func (c *conn) Resume() {
	if c.paused {
		c.paused, c.readUnwatched = false, false
		c.Wake()
	}
}

func (c *conn) CloseWrite() {
	if !c.closed {
		_ = unix.Shutdown(int(c.fd), unix.SHUT_WR) // a failure shows in the next read
	}
}

func (c *conn) Close() {
	c.closed = true
	c.Wake()
}
