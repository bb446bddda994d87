package uring

import (
	"io"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/internal/socket"
)

// input is the state of a connection's input, which is read in one of two ways.
//
// A multishot receive costs no system call, but takes all the input that arrives. So a connection
// that fills a buffer, or finds no free buffer, switches to direct reads: it is polled, and read
// once in each iteration of the loop, until a read is small again. A client that floods then gets
// the same share as with epoll, and leaves the buffers to other clients.
type input struct {
	direct       bool
	hungUp       bool // the peer has ended its output; the remaining input is read directly
	paused       bool
	ended        bool // the socket has no more input
	eofDelivered bool // the handler's OnEOF has been called
}

// wantsInput reports whether input can be delivered to the handler now.
func (c *conn) wantsInput() bool { return c.phase == open && !c.paused && !c.eofDelivered }

func (c *conn) armInput() {
	switch {
	case !c.wantsInput() || c.ended || c.held.Len() > 0 || c.inflight&(receiving|awaitingInput) != 0:
	case c.direct || c.hungUp || c.loop.state.Limited():
		c.await(awaitingInput, unix.POLLIN)
	default:
		c.loop.ring.push(sqe{opcode: opRecv, flags: sqeBufferSelect, ioprio: receiveMultishot, fd: c.fd, tag: c.begin(receiving)})
		// In many kernels, a multishot receive misses a hangup that arrives together with input.
		c.await(awaitingHangup, unix.POLLRDHUP)
	}
}

func (c *conn) onHangup() {
	c.hungUp = true
	c.cancel(receiving)
}

func (c *conn) onReceived(res int32, p []byte) {
	switch errno := unix.Errno(-res); {
	case res > 0:
		c.onData(p)
	case errno == unix.ENOBUFS:
		c.direct = true
		if !c.loop.state.Limited() {
			c.loop.buffers.grow()
		}
	case errno == unix.EAGAIN || errno == unix.EINTR || errno == unix.ENOMEM:
		c.direct = true
	case errno != unix.ECANCELED:
		c.end(errno)
	}
}

// onData handles received input. During a pause, it cancels the receive only once a whole buffer of
// input is held, so a brief pause costs no request. The cancellation is submitted before the kernel
// does more work. So the held input is limited to one buffer plus what one io_uring_enter has completed.
func (c *conn) onData(p []byte) {
	if c.held.Len()+len(p) >= bufferSize {
		c.direct = true
		c.cancel(receiving)
	}
	switch {
	case c.phase != open || c.ended:
	case c.paused || c.held.Len() > 0:
		c.held.Append(p)
	default:
		c.handler.OnData(p)
	}
}

// end ends the input. Only the first cause is kept.
func (c *conn) end(errno unix.Errno) {
	if !c.ended {
		c.ended, c.failure = true, uint16(errno)
		c.deliverHeld()
	}
}

// deliverHeld passes one read of held input to the handler or, if none is held, the end of the
// input. It reports whether it called the handler.
func (c *conn) deliverHeld() bool {
	switch {
	case !c.wantsInput():
		return false
	case c.held.Len() > 0:
		n := copy(c.loop.state.Limit(c.loop.buf), c.held.Bytes())
		c.held.Drop(n)
		if c.held.Len() > 0 || c.ended {
			c.Wake()
		}
		c.markChanged()
		c.handler.OnData(c.loop.buf[:n])
	case c.ended:
		err := io.EOF
		if c.failure != 0 {
			err = unix.Errno(c.failure)
		}
		c.eofDelivered = true
		c.handler.OnEOF(err)
	default:
		return false
	}
	return true
}

// ReadNow may read from the socket even while a receive is in flight. The comment on loop explains
// why that keeps the input in order.
func (c *conn) ReadNow() bool {
	if delivered := c.deliverHeld(); delivered || !c.wantsInput() {
		return delivered
	}
	n, errno := socket.Read(int(c.fd), c.loop.state.Limit(c.loop.buf))
	switch {
	case errno == unix.EAGAIN || errno == unix.EINTR:
		return false
	case errno == 0 && n > 0:
		c.direct = n >= bufferSize
		c.handler.OnData(c.loop.buf[:n])
	default:
		c.end(errno)
	}
	return true
}

func (c *conn) Pause() { c.paused = true }

func (c *conn) Resume() {
	if c.paused {
		c.paused = false
		c.markChanged()
		c.Wake()
	}
}
