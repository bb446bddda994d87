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

// interest is what the poller watches a connection for.
type interest uint8

const (
	watchRead interest = 1 << iota
	watchWrite
	// spent marks a watch for writing alone that has had its event. netpoll makes that one
	// edge-triggered, and no edge follows a write that fell short for another cause than room.
	spent
)

// conn is a socket. Its loop owns it, and alone uses and closes the descriptor, so a
// reused number is never written to by mistake.
type conn struct {
	runqueue.Entry
	hungUp atomic.Bool // netpoll has dropped the operator; set from a goroutine of its own

	listener *socket.Listener
	loop     *loop
	op       *netpoll.FDOperator // nil before the first run, and after the last
	handler  netio.Handler
	peer     netip.AddrPort
	fd, slot int32

	watching interest
	paused   bool
	muted    bool // input came during the pause; until then, pausing costs no system call
	blocked  bool // a write fell short
	retrying bool
	backoff  socket.Backoff
	eof      bool
	closed   bool
}

func (c *conn) Loop() int { return c.loop.seat.Index }

func (c *conn) RemoteAddr() net.Addr { return c.listener.RemoteAddr(c.peer) }

func (c *conn) Wake() { c.loop.queue.Push(c) }

// Run is the connection's turn after a batch of events.
func (c *conn) Run() {
	if c.op == nil {
		if !c.closed {
			c.open()
		}
		return
	}
	if c.hungUp.Load() && c.ReadNow() {
		c.Wake() // no event will announce the rest
	}
	if !c.closed {
		c.handler.OnWake()
	}
	c.settle()
}

// settle acts on what the handler has asked for.
func (c *conn) settle() {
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
	c.settle()
	c.listener.Vetted()
}

// noOutput answers an event for writing that was in the batch before its watch ended.
func noOutput([][]byte) ([][]byte, bool) { return nil, false }

func (c *conn) release() {
	c.closed = true
	c.unwatch()
	c.op.Free()
	c.op = nil
	c.loop.remove(c)
	_ = unix.Close(int(c.fd)) // the descriptor is gone whatever it reports
	if c.handler != nil {
		c.handler.OnClose()
	}
}

// watch brings the poller's interest in line with the connection's state.
func (c *conn) watch() error {
	var want interest
	if !c.muted && !c.eof {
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
	// Registering afresh, not modifying, also holds if netpoll has just dropped the operator.
	c.unwatch()
	// At a hangup on kqueue, netpoll removes the write filter if OnWrite is set, and logs if there is none.
	if c.watching, c.op.OnWrite = want, nil; c.blocked {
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

// retryWrite stands in for the poller, which stops watching a socket whose peer has ended its output.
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
		c.muted = true
		c.Wake()
	}
	c.ReadNow()
	return nil
}

func (c *conn) onWritable(netpoll.Poll) error {
	if c.watching == watchWrite {
		c.watching |= spent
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
	n, errno := socket.Read(int(c.fd), c.loop.seat.Limit(c.loop.buf))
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
		c.paused, c.muted = false, false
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
