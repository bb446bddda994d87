package netpoll

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cloudwego/netpoll"
	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/internal/runqueue"
	"github.com/weirmq/weir/netio/internal/socket"
)

const readSize = 64 << 10

// loop is one poller and its goroutine, which owns every field but queue and seat.
//
// An operator can be registered or freed only outside its own callback, so callbacks
// note what they want and queue a task that applies it.
type loop struct {
	seat  *socket.Seat
	poll  netpoll.Poll
	queue runqueue.Queue
	done  chan error

	pipe   [2]int // a byte written here rouses the poller
	hooked bool
	buf    []byte
	writer socket.Writer
	conns  []*conn
}

func startLoop(seat *socket.Seat) (*loop, error) {
	l := &loop{seat: seat, done: make(chan error, 1), buf: make([]byte, readSize)}
	var err error
	if l.pipe, err = openPipe(); err != nil {
		return nil, err
	}
	if l.poll, err = newPoller(); err != nil {
		return nil, errors.Join(err, l.closePipe())
	}
	l.queue.Signal = l.signal
	l.hooked = hookBatches(l.poll, l.queue.Expect, l.queue.DrainAfter)
	op := l.poll.Alloc()
	op.FD, op.OnRead = l.pipe[0], l.onSignal
	go l.run()
	if err := l.poll.Control(op, netpoll.PollReadable); err != nil {
		return nil, errors.Join(err, l.poll.Close(), <-l.done)
	}
	return l, nil
}

func (l *loop) run() {
	if err := l.poll.Wait(); err != nil {
		// Only a bad descriptor or pointer fails a wait, and the loop's connections would hang.
		panic(fmt.Errorf("netpoll: event loop %d: %w", l.seat.Index, err))
	}
	l.done <- l.closePipe()
}

func (l *loop) closePipe() error { return errors.Join(unix.Close(l.pipe[0]), unix.Close(l.pipe[1])) }

var oneByte = []byte{0}

// signal ignores a full pipe, which has roused the poller already.
func (l *loop) signal() { _, _ = unix.Write(l.pipe[1], oneByte) }

func (l *loop) onSignal(netpoll.Poll) error {
	_, _ = unix.Read(l.pipe[0], l.buf)
	if !l.hooked {
		l.queue.Drain()
	}
	return nil
}

// call runs f on the loop and waits for it.
func (l *loop) call(f func() error) error {
	result := make(chan error, 1)
	l.queue.Push(&runqueue.Func{Do: func() { result <- f() }})
	return <-result
}

// Adopt implements socket.Loop.
func (l *loop) Adopt(ln *socket.Listener, fd int, peer netip.AddrPort) {
	l.queue.Push(&conn{listener: ln, loop: l, fd: int32(fd), peer: peer})
}

// Stop implements socket.Loop.
func (l *loop) Stop() error {
	err := l.call(func() error {
		l.queue.Stop()
		for len(l.conns) > 0 {
			l.conns[len(l.conns)-1].release()
		}
		return l.poll.Close()
	})
	return errors.Join(err, <-l.done)
}

func (l *loop) add(c *conn) {
	c.slot = int32(len(l.conns))
	l.conns = append(l.conns, c)
}

func (l *loop) remove(c *conn) {
	l.seat.Leave()
	last := len(l.conns) - 1
	l.conns[c.slot] = l.conns[last]
	l.conns[c.slot].slot = c.slot
	l.conns[last] = nil
	l.conns = l.conns[:last]
}
