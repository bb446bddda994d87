package uring

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/internal/socket"
)

// closeWait is how long a closed connection waits for its peer to make room for unsent bytes.
const closeWait = 5 * time.Second

// output is the state of a connection's output. What Write has taken is in the socket, in the
// loop's outbox, or in conn.unsent, and never in both of the last two.
type output struct {
	blocked   bool // the socket is full; always so while there are unsent bytes
	retrying  bool // a timer stands in for the poll
	shut      bool // CloseWrite has been called
	lingering bool // closeWait has begun
	backoff   socket.Backoff
}

func (c *conn) Write(bufs [][]byte) int {
	size := socket.Size(bufs)
	switch {
	case size == 0 || c.phase != open || c.shut:
		return size
	case c.blocked:
		return 0
	case c.loop.outbox.stage(c, bufs, size):
		return size
	case !c.flush():
		return 0
	}
	written, full := c.writeNow(bufs)
	if full {
		c.block()
	}
	return written
}

func (c *conn) writeNow(bufs [][]byte) (written int, full bool) {
	if written, full = c.loop.writer.Write(int(c.fd), bufs); written > 0 {
		c.backoff = 0
	}
	return written, full
}

// flush writes the staged bytes ahead of their turn, and reports whether nothing is left unsent.
func (c *conn) flush() bool {
	if c.staged != 0 {
		p := c.loop.outbox.withdraw(c)
		c.keep(p[c.write(p):])
	}
	return c.unsent.Len() == 0
}

func (c *conn) write(p []byte) int {
	written, _ := c.writeNow([][]byte{p})
	return written
}

func (c *conn) onSent(res int32) {
	switch p, errno := c.loop.outbox.completed(c), unix.Errno(-res); {
	case res >= 0:
		c.backoff = 0
		c.keep(p[res:])
	case errno != unix.EPIPE && errno != unix.ECONNRESET: // a direct write will tell if it is final
		c.keep(p)
	}
}

// keep saves what the socket had no room for.
func (c *conn) keep(p []byte) {
	if len(p) > 0 {
		c.unsent.Append(p)
		c.loop.outbox.stalled++
		c.block()
	}
}

func (c *conn) block() {
	c.blocked = true
	c.touch()
}

func (c *conn) armOutput() {
	if c.blocked && !c.retrying && (c.phase == open || c.unsent.Len() > 0) {
		c.await(awaitingRoom, unix.POLLOUT)
	}
}

// onRoom falls back on a timer if the peer has ended its output. An io_uring poll always reports
// that end, and so cannot wait for room.
func (c *conn) onRoom(events int32) {
	if events > 0 && events&(unix.POLLOUT|unix.POLLERR) != 0 {
		c.unblock()
	} else if c.phase == open || c.unsent.Len() > 0 {
		c.retrying = true
		c.loop.after(c.backoff.Next(), func() {
			c.retrying = false
			c.touch()
			c.unblock()
		})
	}
}

func (c *conn) unblock() {
	if c.unsent.Len() > 0 {
		if c.unsent.Drop(c.write(c.unsent.Bytes())); c.unsent.Len() > 0 {
			return
		}
		if c.loop.outbox.stalled--; c.shut {
			c.shutdown()
		}
	}
	c.blocked = false
	c.Wake()
}

func (c *conn) CloseWrite() {
	if c.phase == open && !c.shut {
		if c.shut = true; c.flush() {
			c.shutdown()
		}
	}
}

func (c *conn) shutdown() {
	_ = unix.Shutdown(int(c.fd), unix.SHUT_WR) // a failure shows in the next read
}

// drained reports whether a closing connection's output has left. If not, it is woken when it has.
func (c *conn) drained() bool {
	if c.flush() {
		return true
	}
	if !c.lingering {
		c.lingering = true
		c.loop.after(closeWait, c.abandon)
	}
	return false
}

// abandon ends a closing connection's wait. It writes once more, since a socket has room long before
// a poll says so.
func (c *conn) abandon() {
	if c.unblock(); c.unsent.Len() > 0 {
		c.unsent.Reset()
		c.loop.outbox.stalled--
		c.Wake()
	}
}
