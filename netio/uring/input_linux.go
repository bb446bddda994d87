package uring

import (
	"io"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/internal/socket"
)

// input is the state of a connection's input, which comes in one of two ways.
//
// A multishot receive costs no system call, but takes whatever comes. So a connection that fills
// a buffer, or finds none, is polled and read directly instead, once a turn, until a read is small
// again. A flood then gets the share that it would with epoll, and leaves the buffers to others.
type input struct {
	direct bool
	hungUp bool // the peer has ended its output; what is left is read directly
	paused bool
	ended  bool // the socket has no more
	told   bool // the handler has had its OnEOF
}

// listening reports whether the handler takes input.
func (c *conn) listening() bool { return c.phase == open && !c.paused && !c.told }

func (c *conn) armInput() {
	switch {
	case !c.listening() || c.ended || c.held.Len() > 0 || c.flying&(receiving|awaitingInput) != 0:
	case c.direct || c.hungUp || c.loop.seat.Limited():
		c.await(awaitingInput, unix.POLLIN)
	default:
		c.loop.ring.push(sqe{opcode: opRecv, flags: sqeBufferSelect, ioprio: receiveMultishot, fd: c.fd, tag: c.begin(receiving)})
		// In many kernels, a multishot receive misses a hangup that comes together with input.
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
		if c.direct = true; !c.loop.seat.Limited() {
			c.loop.buffers.grow()
		}
	case errno == unix.EAGAIN || errno == unix.EINTR || errno == unix.ENOMEM:
		c.direct = true
	case errno != unix.ECANCELED:
		c.end(errno)
	}
}

// onData cancels the receive only when a buffer's worth has come, so that a brief pause costs nothing.
// The cancellation precedes the kernel's next work: what is held is less than that buffer, and
// what one io_uring_enter has completed.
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

// end ends the input; the first cause counts.
func (c *conn) end(errno unix.Errno) {
	if !c.ended {
		c.ended, c.failure = true, uint16(errno)
		c.release()
	}
}

// release passes on one read of what has waited for the handler, and reports whether it did.
func (c *conn) release() bool {
	switch {
	case !c.listening():
		return false
	case c.held.Len() > 0:
		n := copy(c.loop.seat.Limit(c.loop.buf), c.held.Bytes())
		if c.held.Drop(n); c.held.Len() > 0 || c.ended {
			c.Wake()
		}
		c.touch()
		c.handler.OnData(c.loop.buf[:n])
	case c.ended:
		err := io.EOF
		if c.failure != 0 {
			err = unix.Errno(c.failure)
		}
		c.told = true
		c.handler.OnEOF(err)
	default:
		return false
	}
	return true
}

// ReadNow may read past a receive that is in flight, for the reason that loop gives.
func (c *conn) ReadNow() bool {
	if released := c.release(); released || !c.listening() {
		return released
	}
	n, errno := socket.Read(int(c.fd), c.loop.seat.Limit(c.loop.buf))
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
		c.touch()
		c.Wake()
	}
}
