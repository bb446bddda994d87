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
	// maxBatch is the number of completions after which an iteration stops asking the kernel for more.
	maxBatch = 512
	// stopWait is how long a closing driver waits for peers to read the bytes that Write has accepted.
	stopWait = time.Second
)

// loop is one ring and its thread. Only that thread uses the fields, unless a comment says otherwise.
//
// Each iteration submits requests, handles completions, and then runs the queue. Sends and receives
// are submitted only at the start of an iteration, sends first. So no send is in flight while a
// handler is called. And while the queue runs, all the input that has left a socket has been
// handled. A direct write or read therefore cannot overtake a request.
type loop struct {
	state          *socket.LoopState
	queue          runqueue.Queue // any goroutine may push to it
	drainRequested atomic.Bool    // the queue has asked for a Drain; set by any goroutine
	sleeping       atomic.Bool    // only a write to the eventfd wakes the loop; read by any goroutine
	eventfd        int
	done           chan error

	multishots *multishotAccepts // shared by the driver's loops

	ring      ring
	buffers   buffers
	outbox    outbox
	scheduler scheduler
	buf       []byte // for direct reads
	writer    socket.Writer

	conns      slots[conn]
	listeners  slots[listener]
	generation uint16
	changed    []*conn // the connections that may need a new request, each listed once
	stopping   bool
}

func startLoop(state *socket.LoopState, multishots *multishotAccepts, loops int) (*loop, error) {
	l := &loop{state: state, multishots: multishots, done: make(chan error, 1), scheduler: newScheduler(loops), buf: make([]byte, readSize)}
	l.queue.Signal = l.signal
	started := make(chan error)
	go func() {
		runtime.LockOSThread()
		// If a goroutine ends while it is locked to a thread, the thread ends too. That would kill
		// any child process that the thread once started with a parent-death signal.
		defer runtime.UnlockOSThread()
		err := l.open()
		started <- err
		if err == nil {
			l.done <- l.run()
		}
	}()
	return l, <-started
}

// open sets up the ring. It makes each io_uring system call once, so that it fails now if a seccomp
// filter forbids any of them.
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
		l.iterate()
	}
	l.queue.Stop()
	return l.close()
}

func (l *loop) iterate() {
	l.outbox.submit(&l.ring)
	if l.outbox.inflight > 0 && len(l.changed) > 0 {
		l.ring.submit(0) // submit the sends first, or a new receive could complete before them
	}
	l.arm()
	if l.ring.unsubmitted() > 0 || l.ring.pending() {
		l.ring.submit(enterGetEvents)
	}
	if l.ring.completed() || l.ring.pending() || l.drainRequested.Load() {
		l.scheduler.maybeYield()
	} else {
		l.sleep()
	}
	l.queue.ExpectDrain()
	events := l.reapAll()
	l.drainRequested.Store(false)
	l.queue.DrainAfter(events)
}

// reapAll handles completions, and returns how many there were, not counting sends. It enters the
// kernel again while more work is pending: since Linux 6.13, one call serves only 20 sockets, and
// writing after so few would cause more, smaller writes.
func (l *loop) reapAll() int {
	sends := l.outbox.inflight
	n := l.ring.reap(l.complete)
	for l.ring.overflowed() || n < sends+maxBatch && l.ring.pending() {
		l.ring.submit(enterGetEvents)
		n += max(l.ring.reap(l.complete), 1)
	}
	return n - sends
}

// arm queues the requests that the changed connections need.
func (l *loop) arm() {
	for i, c := range l.changed {
		l.changed[i], c.listed = nil, false
		c.arm()
	}
	l.changed = l.changed[:0]
}

func (l *loop) complete(e cqe) {
	slot := e.tag.slot()
	switch e.tag.request() {
	case cancelling: // a cancellation failed, because its request had already ended
	case awaitingSignal:
		if e.last() {
			l.awaitSignal()
		}
	case accepting, awaitingConnection:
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
			l.buffers.giveBack(id, l.state.Limited())
		}
	}
}

func (l *loop) sleep() {
	l.sleeping.Store(true)
	if !l.drainRequested.Load() {
		l.scheduler.wait(&l.ring)
	}
	l.sleeping.Store(false)
}

// awaitSignal starts a multishot poll of the eventfd. Every write to the eventfd causes a
// completion, so its counter never has to be read.
func (l *loop) awaitSignal() {
	l.ring.poll(tag(awaitingSignal), int32(l.eventfd), unix.POLLIN, pollMultishot)
}

var one = binary.NativeEndian.AppendUint64(nil, 1)

func (l *loop) signal() {
	l.drainRequested.Store(true)
	if l.sleeping.Load() {
		_, _ = unix.Write(l.eventfd, one) // fails only after 2^64 writes
	}
}

// post queues f to run on the loop.
func (l *loop) post(f func()) { l.queue.Push(&runqueue.Func{Do: f}) }

// after runs f on the loop after the delay d, unless the loop has ended by then.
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
		l.after(stopWait, func() { l.each((*conn).stopLingering) })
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
