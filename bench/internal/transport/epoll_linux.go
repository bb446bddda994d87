package transport

import (
	"cmp"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// epollLoop is a Loop that needs no goroutine or buffer for a connection. Sockets are
// level-triggered, so one read for each event is enough, and no read is wasted on EAGAIN.
type epollLoop struct {
	target *Target
	mu     *sync.Mutex
	conns  []epollConn
	// The timer is a descriptor because epoll's own timeout counts in milliseconds.
	epoll, timer, wakeup int
	armed                time.Time
	pollTime             time.Duration // see PollBeforeDeadlines
	polled               time.Duration
	events               [64]unix.EpollEvent // only a few, so that Wait soon returns to its caller
	input                [256 << 10]byte
	spare                Buffers
}

// An event carries a connection's slot, or one of these values.
const timerSlot, wakeupSlot = -1, -2

func newPlainLoop(t *Target, mu *sync.Mutex, slots int) (Loop, error) {
	l := &epollLoop{target: t, mu: mu, conns: make([]epollConn, slots)}
	var errs [3]error
	l.epoll, errs[0] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	l.timer, errs[1] = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	l.wakeup, errs[2] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	// These two descriptors are edge-triggered, so they never have to be read.
	err := cmp.Or(errors.Join(errs[:]...),
		l.watch(unix.EPOLL_CTL_ADD, l.timer, timerSlot, unix.EPOLLIN|unix.EPOLLET),
		l.watch(unix.EPOLL_CTL_ADD, l.wakeup, wakeupSlot, unix.EPOLLIN|unix.EPOLLET))
	if err != nil {
		l.Close()
		return nil, explain(err)
	}
	return l, nil
}

func (l *epollLoop) watch(op, fd int, slot int32, events uint32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(l.epoll, op, fd, &unix.EpollEvent{Events: events, Fd: slot}))
}

func (l *epollLoop) Dial(slot, source int, h Handler) (Conn, error) {
	fd, err := l.target.For(source).connect(source)
	if err != nil {
		return nil, explain(err)
	}
	c := &l.conns[slot]
	*c = epollConn{loop: l, handler: h, fd: fd, slot: int32(slot), connecting: true}
	if err := l.watch(unix.EPOLL_CTL_ADD, fd, c.slot, unix.EPOLLOUT); err != nil {
		c.Close()
		return nil, errors.Join(ErrLocal, err)
	}
	return c, nil
}

func (l *epollLoop) Wait(deadline time.Time) (slept time.Duration) {
	var n int
	left := time.Until(deadline)
	sleeps := left > l.pollTime
	if sleeps && !deadline.Equal(l.armed) {
		l.armed = deadline
		// This call cannot fail with these arguments.
		_ = unix.TimerfdSettime(l.timer, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(left - l.pollTime))}, nil)
	}
	l.mu.Unlock()
	if sleeps {
		n, _ = unix.EpollWait(l.epoll, l.events[:], -1) // fails only when a signal interrupts it
	} else {
		n = l.poll(deadline)
	}
	if left > 0 {
		slept = left - time.Until(deadline)
	}
	l.mu.Lock()
	if !sleeps && left > 0 {
		l.polled += min(slept, left) // any time beyond the deadline was probably spent off the CPU
	}
	for _, event := range l.events[:max(n, 0)] {
		switch event.Fd {
		case timerSlot:
			l.armed = time.Time{}
		case wakeupSlot:
		default:
			l.conns[event.Fd].serve(event.Events)
		}
	}
	return slept
}

// poll asks for events without sleeping, until there are some or the deadline has come. It asks at
// least once, and returns the number of events.
func (l *epollLoop) poll(deadline time.Time) int {
	for {
		if n, _ := unix.EpollWait(l.epoll, l.events[:], 0); n > 0 || time.Until(deadline) <= 0 {
			return n
		}
	}
}

func (l *epollLoop) PollBeforeDeadlines(length time.Duration) { l.pollTime = length }

func (l *epollLoop) Polled() time.Duration { return l.polled }

func (l *epollLoop) Wake() {
	one := [8]byte{1}
	_, _ = unix.Write(l.wakeup, one[:])
}

func (l *epollLoop) Close() {
	for i := range l.conns {
		l.conns[i].Close()
	}
	for _, fd := range []int{l.epoll, l.timer, l.wakeup} {
		_ = unix.Close(fd)
	}
}

type epollConn struct {
	loop       *epollLoop
	handler    Handler // nil once closed
	fd         int
	slot       int32
	connecting bool
	// pending[written:] is the output that waits for the socket. backlog is how many of those bytes
	// were added while the connection was blocked.
	pending          []byte
	written, backlog int
}

func (c *epollConn) serve(events uint32) {
	if c.handler != nil && c.connecting && events == unix.EPOLLOUT {
		c.connecting = false
		c.await(unix.EPOLLIN)
		c.handler.OnOpen()
		return
	}
	if c.handler != nil && events&^unix.EPOLLOUT != 0 {
		c.read()
	}
	if c.handler != nil && events&unix.EPOLLOUT != 0 && c.Blocked() {
		c.flush()
	}
}

func (c *epollConn) await(events uint32) {
	_ = c.loop.watch(unix.EPOLL_CTL_MOD, c.fd, c.slot, events) // cannot fail: a modification needs no memory
}

func (c *epollConn) read() {
	switch n, errno := transfer(unix.SYS_RECVFROM, c.fd, c.loop.input[:]); {
	case c.backlog > maxBacklog:
		c.end(errNotReading)
	case n > 0:
		c.handler.OnData(c.loop.input[:n])
	case errno == 0:
		c.end(io.EOF)
	case errno != unix.EAGAIN && errno != unix.EINTR:
		c.end(errno)
	}
}

func (c *epollConn) Write(data []byte) {
	if c.Blocked() {
		c.pending, c.backlog = append(c.pending, data...), c.backlog+len(data)
		return
	}
	// After an error, the rest is queued too. The next read then reports that the connection has ended.
	if n, _ := transfer(unix.SYS_SENDTO, c.fd, data); n < len(data) {
		c.pending = append(c.loop.spare.Get(), data[n:]...)
		c.await(unix.EPOLLIN | unix.EPOLLOUT)
	}
}

func (c *epollConn) flush() {
	n, _ := transfer(unix.SYS_SENDTO, c.fd, c.pending[c.written:])
	c.written += n
	if c.written == len(c.pending) {
		c.loop.spare.Put(c.pending)
		c.pending, c.written, c.backlog = nil, 0, 0
		c.await(unix.EPOLLIN)
		c.handler.OnDrain()
	}
}

func (c *epollConn) Blocked() bool { return c.pending != nil }

func (c *epollConn) end(err error) {
	h := c.handler
	c.Close()
	h.OnClose(explain(err))
}

func (c *epollConn) Close() {
	if c.handler != nil {
		// Remove the socket explicitly. A process that is being forked holds a copy of it, so
		// closing alone would leave it in the epoll set.
		_ = c.loop.watch(unix.EPOLL_CTL_DEL, c.fd, c.slot, 0)
		_ = unix.SetsockoptLinger(c.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
		_ = unix.Close(c.fd)
		*c = epollConn{}
	}
}
