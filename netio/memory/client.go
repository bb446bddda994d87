package memory

import (
	"io"
	"net"
	"os"
	"time"
)

// client is the blocking end of a connection. The pipe's mutex guards its deadlines.
type client struct {
	pipe            *conn
	readBy, writeBy time.Time
}

func (c *client) Read(p []byte) (int, error) {
	pipe := c.pipe
	pipe.mu.Lock()
	defer pipe.mu.Unlock()
	for len(pipe.out.data) == 0 {
		switch {
		case pipe.out.deaf:
			return 0, net.ErrClosed
		case pipe.out.ended:
			return 0, io.EOF
		case !c.wait(c.readBy):
			return 0, os.ErrDeadlineExceeded
		}
	}
	if pipe.blocked {
		pipe.blocked = false
		pipe.Wake()
	}
	return pipe.out.read(p), nil
}

func (c *client) Write(p []byte) (n int, err error) {
	pipe := c.pipe
	pipe.mu.Lock()
	defer pipe.mu.Unlock()
	for {
		switch {
		case pipe.in.ended:
			return n, net.ErrClosed
		case pipe.in.deaf:
			return n, io.ErrClosedPipe
		}
		n += pipe.in.write(p[n:])
		pipe.Wake()
		if n == len(p) {
			return n, nil
		}
		if !c.wait(c.writeBy) {
			return n, os.ErrDeadlineExceeded
		}
	}
}

// wait sleeps until the pipe changes. It reports false if the deadline has passed.
func (c *client) wait(deadline time.Time) bool {
	if !deadline.IsZero() {
		left := time.Until(deadline)
		if left <= 0 {
			return false
		}
		defer time.AfterFunc(left, func() { c.change(func() {}) }).Stop()
	}
	c.pipe.changed.Wait()
	return true
}

func (c *client) change(f func()) {
	c.pipe.mu.Lock()
	f()
	c.pipe.mu.Unlock()
	c.pipe.changed.Broadcast()
}

// CloseWrite ends the client's output, as on a TCP connection.
func (c *client) CloseWrite() error {
	c.change(func() { c.pipe.in.ended = true })
	c.pipe.Wake()
	return nil
}

func (c *client) Close() error {
	c.change(func() { c.pipe.out = stream{deaf: true} })
	return c.CloseWrite()
}

func (c *client) LocalAddr() net.Addr  { return c.pipe.listener.addr }
func (c *client) RemoteAddr() net.Addr { return c.pipe.listener.addr }

func (c *client) SetDeadline(t time.Time) error {
	c.change(func() { c.readBy, c.writeBy = t, t })
	return nil
}

func (c *client) SetReadDeadline(t time.Time) error {
	c.change(func() { c.readBy = t })
	return nil
}

func (c *client) SetWriteDeadline(t time.Time) error {
	c.change(func() { c.writeBy = t })
	return nil
}
