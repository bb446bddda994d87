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
	adopted  phase = iota // it has yet to run
	open                  // it has a slot and a handler
	closing               // its output is being written, and its requests are ending
	released              // it has had its OnClose
)

// conn is a socket. Its loop owns it, and closes the descriptor only when no request is in flight.
type conn struct {
	runqueue.Entry
	fd int32

	listener *socket.Listener
	loop     *loop
	handler  netio.Handler
	held     layer.Buffer // input that completed during a pause
	unsent   layer.Buffer // what a send left over

	ip   [16]byte
	port uint16 // 0 on a Unix socket

	generation uint16
	slot       uint32
	flying     request
	cancelled  request // the part of flying that has been asked to end
	staged     uint16  // its place in the outbox, counted from 1
	failure    uint16  // the errno that ended the input, if any

	phase  phase
	listed bool // in loop.changed
	input
	output
}

func (c *conn) Loop() int { return c.loop.seat.Index }

func (c *conn) RemoteAddr() net.Addr {
	var peer netip.AddrPort
	if c.port != 0 {
		peer = netip.AddrPortFrom(netip.AddrFrom16(c.ip).Unmap(), c.port)
	}
	return c.listener.RemoteAddr(peer)
}

func (c *conn) Wake() { c.loop.queue.Push(c) }

// Run is the connection's turn after a batch of completions.
func (c *conn) Run() {
	switch c.phase {
	case adopted:
		c.open()
	case open:
		if c.release(); c.phase == open {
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
	c.touch()
	c.listener.Vetted()
}

// touch has arm called at the start of the next turn.
func (c *conn) touch() {
	if !c.listed {
		c.listed = true
		c.loop.changed = append(c.loop.changed, c)
	}
}

func (c *conn) arm() {
	c.armInput()
	c.armOutput()
}

// begin notes a request as in flight, and returns its tag.
func (c *conn) begin(r request) tag {
	c.flying |= r
	return newTag(r, c.slot, c.generation)
}

// await begins a poll, unless it is in flight.
func (c *conn) await(r request, events uint32) {
	if c.flying&r == 0 {
		c.loop.ring.poll(c.begin(r), c.fd, events, 0)
	}
}

// cancel ends those of the requests that are in flight.
func (c *conn) cancel(requests request) {
	for left := requests & c.flying &^ c.cancelled; left != 0; left &= left - 1 {
		r := left & -left
		c.cancelled |= r
		c.loop.ring.cancel(newTag(r, c.slot, c.generation))
	}
}

// complete handles a completion. p is what a receive has read.
func (c *conn) complete(e cqe, p []byte) {
	r := e.tag.request()
	if e.last() {
		c.flying &^= r
		c.cancelled &^= r
		if r != sending {
			c.touch()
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

// finish runs whenever a closing connection may have nothing more to wait for.
func (c *conn) finish() {
	c.cancel(receiving | awaitingInput | awaitingHangup)
	if !c.drained() {
		return
	}
	if c.cancel(awaitingRoom); c.flying != 0 {
		return
	}
	c.phase = released
	c.held.Reset()
	c.loop.conns.remove(c.slot)
	c.loop.seat.Leave()
	_ = unix.Close(int(c.fd)) // the descriptor is gone whatever it reports
	if c.handler != nil {
		c.handler.OnClose()
	}
}
