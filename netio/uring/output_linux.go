package uring

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/internal/socket"
)

// closeWait is how long a closed connection waits for room to write its unsent bytes.
const closeWait = 5 * time.Second

// output is the state of a connection's output. The bytes that Write has taken are in the socket,
// in the loop's outbox, or in conn.unsent. A connection never has bytes in both the outbox and conn.unsent.
type output struct {
	blocked     bool // the socket is full; always true while there are unsent bytes
	retrying    bool // a timer is used instead of the poll for room
	writeClosed bool // CloseWrite has been called
	lingering   bool // closeWait has begun
	backoff     socket.Backoff
}

// AllowsInsertion supports netio.AllowsInsertion.
func (*conn) AllowsInsertion() bool { return true }

func (c *conn) Write(bufs [][]byte) int {
	size := socket.Size(bufs)
	switch {
	case size == 0 || c.phase != open || c.writeClosed:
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

// flush writes the connection's staged bytes now, instead of at the next submission. It reports
// whether everything has been written.
func (c *conn) flush() bool {
	if c.staged != 0 {
		p := c.loop.outbox.withdraw(c)
		c.saveUnsent(p[c.write(p):])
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
		c.saveUnsent(p[res:])
	case errno != unix.EPIPE && errno != unix.ECONNRESET: // a direct write will show whether the error is permanent
		c.saveUnsent(p)
	}
}

// saveUnsent keeps the bytes that the socket had no room for.
func (c *conn) saveUnsent(p []byte) {
	if len(p) > 0 {
		c.unsent.Append(p)
		c.loop.outbox.stalled++
		c.block()
	}
}

func (c *conn) block() {
	c.blocked = true
	c.markChanged()
}

func (c *conn) armOutput() {
	if c.blocked && !c.retrying && (c.phase == open || c.unsent.Len() > 0) {
		c.await(awaitingRoom, unix.POLLOUT)
	}
}

// onRoom handles the completion of a poll for room. If the peer has ended its output, an io_uring
// poll always completes at once to report that, and so cannot wait for room. onRoom then retries from a timer.
func (c *conn) onRoom(events int32) {
	if events > 0 && events&(unix.POLLOUT|unix.POLLERR) != 0 {
		c.unblock()
	} else if c.phase == open || c.unsent.Len() > 0 {
		c.retrying = true
		c.loop.after(c.backoff.Next(), func() {
			c.retrying = false
			c.markChanged()
			c.unblock()
		})
	}
}

func (c *conn) unblock() {
	if c.unsent.Len() > 0 {
		c.unsent.Drop(c.write(c.unsent.Bytes()))
		if c.unsent.Len() > 0 {
			return
		}
		c.loop.outbox.stalled--
		if c.writeClosed {
			c.shutdown()
		}
	}
	c.blocked = false
	c.Wake()
}

func (c *conn) CloseWrite() {
	if c.phase == open && !c.writeClosed {
		c.writeClosed = true
		if c.flush() {
			c.shutdown()
		}
	}
}

func (c *conn) shutdown() {
	_ = unix.Shutdown(int(c.fd), unix.SHUT_WR) // a failure shows in the next read
}

// drained reports whether a closing connection has written all its output. If not, the connection
// is woken when it has.
func (c *conn) drained() bool {
	if c.flush() {
		return true
	}
	if !c.lingering {
		c.lingering = true
		c.loop.after(closeWait, c.stopLingering)
	}
	return false
}

// stopLingering discards a closing connection's unsent bytes. It first tries to write them once
// more, since a socket has some room long before a poll reports it.
func (c *conn) stopLingering() {
	c.unblock()
	if c.unsent.Len() > 0 {
		c.unsent.Reset()
		c.loop.outbox.stalled--
		c.Wake()
	}
}
