package uring

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/internal/runqueue"
	"github.com/weirmq/weir/netio/internal/socket"
)

const (
	readSize = 64 << 10
	// maxBatch is the number of completions after which a turn asks for no more.
	maxBatch = 512
	// stopWait is how long a driver that closes waits for peers to take what Write has taken.
	stopWait = time.Second
)

// loop is one ring and its thread, which owns every field that is not marked.
//
// A turn submits, handles completions, and then runs the queue. Sends and receives are submitted
// only at its start, and in that order. So no send is in flight during a call to a handler, and
// while the queue runs, no input has left a socket without having been handled: a direct write or
// read cannot overtake anything.
type loop struct {
	seat     *socket.Seat
	queue    runqueue.Queue // for any goroutine
	roused   atomic.Bool    // the queue wants a Drain
	sleeping atomic.Bool    // only a write to the eventfd will get it one
	eventfd  int
	done     chan error

	multishots *multishots // the driver's

	ring      ring
	buffers   buffers
	outbox    outbox
	scheduler scheduler
	buf       []byte // for direct reads
	writer    socket.Writer

	conns      slots[conn]
	listeners  slots[listener]
	generation uint16
	changed    []*conn // those that may need a request, each once
	stopping   bool
}

func startLoop(seat *socket.Seat, multishots *multishots) (*loop, error) {
	l := &loop{seat: seat, multishots: multishots, done: make(chan error, 1), scheduler: newScheduler(), buf: make([]byte, readSize)}
	l.queue.Signal = l.signal
	started := make(chan error)
	go func() {
		runtime.LockOSThread()
		// A goroutine that ends locked takes its thread along, and with it any child process
		// that the thread once started with a parent-death signal.
		defer runtime.UnlockOSThread()
		err := l.open()
		if started <- err; err == nil {
			l.done <- l.run()
		}
	}()
	return l, <-started
}

// open makes every kind of io_uring system call once, since a filter may forbid any.
func (l *loop) open() (err error) {
	if err := l.ring.open(); err != nil {
		return err
	}
	if l.eventfd, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC); err != nil {
		return errors.Join(os.NewSyscallError("eventfd", err), l.ring.close())
	}
	if err = errors.Join(l.buffers.open(&l.ring), l.outbox.open(&l.ring)); err == nil {
		l.awaitSignal()
		if errno := l.ring.enter(enterGetEvents); errno != 0 {
			err = os.NewSyscallError("io_uring_enter", errno)
		}
	}
	if err != nil {
		return errors.Join(err, l.close())
	}
	return nil
}

func (l *loop) close() error { return errors.Join(l.ring.close(), unix.Close(l.eventfd)) }

func (l *loop) run() error {
	for !l.stopping || l.conns.len() > 0 {
		l.turn()
	}
	l.queue.Stop()
	return l.close()
}

func (l *loop) turn() {
	l.outbox.submit(&l.ring)
	if l.outbox.flying > 0 && len(l.changed) > 0 {
		l.ring.submit(0) // in one batch, a new receive's completions could overtake those of the sends
	}
	l.arm()
	if l.ring.unsubmitted() > 0 || l.ring.pending() {
		l.ring.submit(enterGetEvents)
	}
	if l.ring.completed() || l.ring.pending() || l.roused.Load() {
		l.scheduler.share()
	} else {
		l.sleep()
	}
	l.queue.Expect()
	events := l.gather()
	l.roused.Store(false)
	l.queue.DrainAfter(events)
}

// gather handles completions, and returns the number of those that were not of sends. It asks for
// more while there are: since Linux 6.13 one call serves only 20 sockets, and flushing after so few
// would cost writes.
func (l *loop) gather() int {
	sends := l.outbox.flying
	n := l.ring.reap(l.complete)
	for l.ring.overflowed() || n < sends+maxBatch && l.ring.pending() {
		l.ring.submit(enterGetEvents)
		n += max(l.ring.reap(l.complete), 1)
	}
	return n - sends
}

// arm submits the requests that connections have come to need.
func (l *loop) arm() {
	for i, c := range l.changed {
		l.changed[i], c.listed = nil, false
		c.arm()
	}
	l.changed = l.changed[:0]
}

func (l *loop) complete(e cqe) {
	switch slot := e.tag.slot(); e.tag.request() {
	case cancelling: // the request had ended by itself
	case awaitingSignal:
		if e.last() {
			l.awaitSignal()
		}
	case accepting, awaitingCaller:
		l.listeners.owners[slot].complete(e)
	default:
		var input []byte
		id := uint16(e.flags >> cqeBufferShift)
		if e.flags&cqeBuffer != 0 {
			input = l.buffers.bytes(id)[:max(e.res, 0)]
		}
		if c := l.conns.owners[slot]; c != nil && c.generation == e.tag.generation() {
			c.complete(e, input)
		}
		if input != nil {
			l.buffers.giveBack(id, l.seat.Limited())
		}
	}
}

func (l *loop) sleep() {
	if l.sleeping.Store(true); !l.roused.Load() {
		l.scheduler.wait(&l.ring)
	}
	l.sleeping.Store(false)
}

// awaitSignal has every write to the eventfd complete, so its counter need never be read.
func (l *loop) awaitSignal() {
	l.ring.poll(tag(awaitingSignal), int32(l.eventfd), unix.POLLIN, pollMultishot)
}

var one = binary.NativeEndian.AppendUint64(nil, 1)

func (l *loop) signal() {
	if l.roused.Store(true); l.sleeping.Load() {
		_, _ = unix.Write(l.eventfd, one) // fails only after 2^64 writes
	}
}

// post has the loop run f.
func (l *loop) post(f func()) { l.queue.Push(&runqueue.Func{Do: f}) }

// after has the loop run f after a while, unless it has ended by then.
func (l *loop) after(d time.Duration, f func()) { time.AfterFunc(d, func() { l.post(f) }) }

// Adopt implements socket.Loop.
func (l *loop) Adopt(ln *socket.Listener, fd int, peer netip.AddrPort) {
	l.queue.Push(&conn{listener: ln, loop: l, fd: int32(fd), ip: peer.Addr().As16(), port: peer.Port()})
}

// Stop implements socket.Loop.
func (l *loop) Stop() error {
	l.post(func() {
		l.stopping = true
		l.each((*conn).Close)
		l.after(stopWait, func() { l.each((*conn).abandon) })
	})
	return <-l.done
}

func (l *loop) each(f func(*conn)) {
	for _, c := range l.conns.owners {
		if c != nil {
			f(c)
		}
	}
}
