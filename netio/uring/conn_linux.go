package uring

import (
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
	"github.com/weirmq/weir/netio/internal/runqueue"
	"github.com/weirmq/weir/netio/internal/socket"
)

type phase uint8

const (
	adopted  phase = iota // assigned to the loop, but not yet opened
	open                  // has a slot and a handler
	closing               // the last output is being written, and the requests are ending
	released              // the handler's OnClose has been called
)

// conn is a socket. Only its loop uses it. The loop closes the descriptor only when no request for
// it is in flight.
type conn struct {
	runqueue.Entry
	fd int32

	listener *socket.Listener
	loop     *loop
	handler  netio.Handler
	held     layer.Buffer // input that was received during a pause
	unsent   layer.Buffer // output that a send could not write

	ip   [16]byte
	port uint16 // 0 on a Unix socket

	generation uint16
	slot       uint32
	inflight   request
	cancelled  request // the requests of inflight that are being cancelled
	staged     uint16  // 1 plus the index of its send in the outbox, or 0
	failure    uint16  // the errno that ended the input, if any

	phase  phase
	listed bool // whether it is in loop.changed
	input
	output
}

func (c *conn) Loop() int { return c.loop.state.Index }

func (c *conn) RemoteAddr() net.Addr {
	var peer netip.AddrPort
	if c.port != 0 {
		peer = netip.AddrPortFrom(netip.AddrFrom16(c.ip).Unmap(), c.port)
	}
	return c.listener.RemoteAddr(peer)
}

func (c *conn) Wake() { c.loop.queue.Push(c) }

// Run implements runqueue.Task. It handles the connection's pending work after a batch of completions.
func (c *conn) Run() {
	switch c.phase {
	case adopted:
		c.open()
	case open:
		c.deliverHeld()
		if c.phase == open {
			c.handler.OnWake()
		}
	case closing:
		c.finish()
	}
}

func (c *conn) open() {
	l := c.loop
	l.generation++
	c.phase, c.slot, c.generation = open, l.conns.add(c), l.generation
	if c.handler = c.listener.Accept(c); c.handler == nil {
		c.phase = closing
		c.finish()
	} else if l.stopping {
		c.Close()
	}
	c.markChanged()
	c.listener.AcceptDone()
}

// markChanged makes the loop call arm at the start of its next iteration.
func (c *conn) markChanged() {
	if !c.listed {
		c.listed = true
		c.loop.changed = append(c.loop.changed, c)
	}
}

func (c *conn) arm() {
	c.armInput()
	c.armOutput()
}

// begin marks a request as in flight, and returns its tag.
func (c *conn) begin(r request) tag {
	c.inflight |= r
	return newTag(r, c.slot, c.generation)
}

// await starts a poll, unless that poll is already in flight.
func (c *conn) await(r request, events uint32) {
	if c.inflight&r == 0 {
		c.loop.ring.poll(c.begin(r), c.fd, events, 0)
	}
}

// cancel cancels the given requests, if they are in flight.
func (c *conn) cancel(requests request) {
	for left := requests & c.inflight &^ c.cancelled; left != 0; left &= left - 1 {
		r := left & -left
		c.cancelled |= r
		c.loop.ring.cancel(newTag(r, c.slot, c.generation))
	}
}

// complete handles a completion. For a receive, p is the input.
func (c *conn) complete(e cqe, p []byte) {
	r := e.tag.request()
	if e.last() {
		c.inflight &^= r
		c.cancelled &^= r
		if r != sending {
			c.markChanged()
		}
		if c.phase == closing {
			c.Wake()
		}
	}
	switch r {
	case receiving:
		c.onReceived(e.res, p)
	case awaitingInput:
		c.ReadNow()
	case awaitingHangup:
		c.onHangup()
	case awaitingRoom:
		c.onRoom(e.res)
	case sending:
		c.onSent(e.res)
	}
}

func (c *conn) Close() {
	if c.phase == open {
		c.phase = closing
		c.Wake()
	}
}

// finish releases a closing connection once its output is written and its requests have ended. It
// is called again whenever that may have become true.
func (c *conn) finish() {
	c.cancel(receiving | awaitingInput | awaitingHangup)
	if !c.drained() {
		return
	}
	c.cancel(awaitingRoom)
	if c.inflight != 0 {
		return
	}
	c.phase = released
	c.held.Reset()
	c.loop.conns.remove(c.slot)
	c.loop.state.ConnClosed()
	_ = unix.Close(int(c.fd)) // the descriptor is released even if Close fails
	if c.handler != nil {
		c.handler.OnClose()
	}
}
