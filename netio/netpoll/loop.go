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

// loop is one poller and its goroutine. Only that goroutine uses the fields, except for queue and state.
//
// An operator cannot be registered or freed from within its own callback. So a callback records the
// change that it wants, and queues a task that applies the change.
type loop struct {
	state *socket.LoopState
	poll  netpoll.Poll
	queue runqueue.Queue
	done  chan error

	pipe    [2]int // writing a byte to the pipe wakes the poller
	wrapped bool
	waiter  waiter
	buf     []byte
	writer  socket.Writer
	conns   []*conn
}

// startLoop starts a loop. spareProcs says that Go has more processors than the driver has loops.
func startLoop(state *socket.LoopState, spareProcs bool) (*loop, error) {
	l := &loop{state: state, done: make(chan error, 1), buf: make([]byte, readSize), waiter: waiter{spareProcs: spareProcs}}
	var err error
	if l.pipe, err = openPipe(); err != nil {
		return nil, err
	}
	if l.poll, err = newPoller(); err != nil {
		return nil, errors.Join(err, l.closePipe())
	}
	l.queue.Signal = l.signal
	l.wrapped = wrapBatches(l.poll, batchHooks{l.queue.ExpectDrain, l.queue.DrainAfter, l.waiter.next})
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
		// Wait fails only for a bad descriptor or pointer. Without a panic, the loop's connections would hang.
		panic(fmt.Errorf("netpoll: event loop %d: %w", l.state.Index, err))
	}
	l.done <- l.closePipe()
}

func (l *loop) closePipe() error { return errors.Join(unix.Close(l.pipe[0]), unix.Close(l.pipe[1])) }

var oneByte = []byte{0}

// signal wakes the poller. It ignores a full pipe, since the poller will then wake anyway.
func (l *loop) signal() { _, _ = unix.Write(l.pipe[1], oneByte) }

func (l *loop) onSignal(netpoll.Poll) error {
	_, _ = unix.Read(l.pipe[0], l.buf)
	if !l.wrapped {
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

// free frees an operator.
func (l *loop) free(op *netpoll.FDOperator) {
	op.Free()
	l.waiter.freed++
}

func (l *loop) add(c *conn) {
	c.slot = int32(len(l.conns))
	l.conns = append(l.conns, c)
}

func (l *loop) remove(c *conn) {
	l.state.ConnClosed()
	last := len(l.conns) - 1
	l.conns[c.slot] = l.conns[last]
	l.conns[c.slot].slot = c.slot
	l.conns[last] = nil
	l.conns = l.conns[:last]
}
