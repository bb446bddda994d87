package uring_test

import (
	"io"
	"os"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/uring"
)

// stall writes one piece of text to each connection in each iteration, until every socket is full.
// It returns how many bytes each connection has taken.
func (r *rig) stall(ends []*end, text []byte) map[*end]int {
	taken, full := map[*end]int{}, map[*end]bool{}
	for _, e := range ends {
		r.must(unix.SetsockoptInt(uring.Descriptor(e.Conn), unix.SOL_SOCKET, unix.SO_SNDBUF, 4096))
	}
	r.await("every socket is full", func() bool {
		for _, e := range ends {
			n := e.Write([][]byte{text[taken[e]:][:uring.MaxSend]})
			taken[e], full[e] = taken[e]+n, n == 0
		}
		return !slices.ContainsFunc(ends, func(e *end) bool { return !full[e] })
	})
	return taken
}

// stalled returns a connection that has unsent bytes, and all the bytes that it has taken.
func (r *rig) stalled() (*end, []byte) {
	e, text := r.connect(), noise(1<<20)
	taken := r.stall([]*end{e}, text)[e]
	r.await("bytes are unsent", func() bool { return e.state().Unsent > 0 })
	return e, text[:taken]
}

func TestUnsentBytesPrecedeTheEnd(t *testing.T) {
	for name, finish := range map[string]func(*rig, *end){
		"CloseWrite": func(r *rig, e *end) { r.do(e.CloseWrite) },
		"Close":      func(r *rig, e *end) { r.do(e.Close) },
		"CloseWrite after the peer's": func(r *rig, e *end) {
			r.must(e.client.CloseWrite())
			r.await("the input has ended", func() bool { return e.err != nil })
			r.do(e.CloseWrite)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "unix") // a full Unix socket stays full
			e, taken := r.stalled()
			finish(r, e)
			r.expect(e, taken)
			r.expectEnd(e)
		})
	}
}

func TestAPeerThatNeverReadsCannotHoldAClose(t *testing.T) {
	t.Parallel()
	r := newRig(t, "unix")
	e, _ := r.stalled()
	r.do(e.Close)
	r.await("it is closed", func() bool { return e.closed })

	e, _ = r.stalled()
	r.must(r.driver.Close())
	if !e.closed {
		r.Error("the driver has closed without the connection")
	}
}

func TestStagedBytesSurviveTheDriversClose(t *testing.T) {
	r := newRig(t, "tcp")
	e := r.connect()
	r.do(func() { e.Write([][]byte{[]byte("bye")}) })
	r.must(r.driver.Close())
	r.expect(e, []byte("bye"))
	r.expectEnd(e)
}

func TestStalledPeersHaveBoundedMemory(t *testing.T) {
	r := newRig(t, "unix")
	ends, text := r.connectMany(4*uring.MaxStalled), noise(1<<20)
	taken, total := r.stall(ends, text), 0
	r.do(func() {
		for _, e := range ends {
			unsent := e.state().Unsent
			total += unsent
			if unsent > uring.MaxSend {
				r.Errorf("a connection has %d unsent bytes", unsent)
			}
		}
	})
	if total == 0 || total > uring.MaxStalled*uring.MaxSend+uring.OutboxSize {
		r.Errorf("the loop has %d unsent bytes", total)
	}
	for _, e := range ends {
		r.expect(e, text[:taken[e]])
	}
	r.await("writes are batched again", func() bool { return r.control.Write([][]byte{{0}}) == 1 && r.control.state().Staged })
}

func TestWritesOfOneIterationKeepTheirOrder(t *testing.T) {
	r := newRig(t, "tcp")
	a, b, text := r.connect(), r.connect(), noise(3*uring.MaxSend)
	r.do(func() {
		at := map[*end]int{}
		write := func(e *end, size int, staged bool) {
			if n := e.Write([][]byte{text[at[e]:][:1], text[at[e]+1:][:size-1]}); n != size || e.state().Staged != staged {
				r.Errorf("%d bytes of %d were taken at %d; the state is %+v", n, size, at[e], e.state())
			}
			at[e] += size
		}
		write(a, 10, true)
		write(a, 10, true) // is appended to the first write
		write(b, 10, true)
		write(a, 10, false) // cannot be appended
		write(b, uring.MaxSend+1, false)
		write(a, 10, true)
	})
	r.expect(a, text[:40])
	r.expect(b, text[:uring.MaxSend+11])
}

// echoing returns a function that makes one round trip of a message through the loop.
func (r *rig) echoing(size int) func() {
	e, bufs, message := r.connect(), make([][]byte, 1), make([]byte, size)
	r.do(func() {
		e.onData = e.Wake
		e.onWake = func() {
			bufs[0] = e.got
			e.got = append(e.got[:0], e.got[e.Write(bufs):]...)
		}
	})
	return func() {
		r.send(e, message)
		if _, err := io.ReadFull(e.client, message); err != nil {
			r.Fatal(err)
		}
	}
}

func TestSteadyTrafficDoesNotAllocate(t *testing.T) {
	r := newRig(t, "tcp")
	for _, size := range []int{64, 3000, 32 << 10} {
		if testing.AllocsPerRun(500, r.echoing(size)) != 0 {
			r.Errorf("a round trip of %d bytes allocates", size)
		}
	}
}

func TestSignalsDoNotDisturbTheLoop(t *testing.T) {
	r := newRig(t, "tcp")
	roundTrip := r.echoing(64)
	var thread int
	r.do(func() { thread = unix.Gettid() })
	for range 500 {
		r.must(unix.Tgkill(os.Getpid(), thread, unix.SIGURG))
		roundTrip()
	}
}

// BenchmarkHandOver makes the loop wait for another goroutine on a single processor, as it does for a commit.
func BenchmarkHandOver(b *testing.B) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	r := newRig(b, "tcp")
	for b.Loop() {
		r.do(func() {})
	}
}
