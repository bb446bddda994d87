package uring_test

import (
	"bytes"
	"errors"
	"io"
	"net"
	"slices"
	"strconv"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/uring"
)

func TestABriefPauseCostsNoRequest(t *testing.T) {
	r := newRig(t, "tcp")
	e := r.receiving()
	var before uint32
	r.do(func() { before = e.state().Submissions; e.Pause() })
	r.send(e, []byte("held"))
	r.await("the input is held", func() bool { return e.state().Held == 4 && len(e.got) == 0 })
	r.do(e.Resume)
	r.send(e, []byte(" and more"))
	r.await("all has come", func() bool { return string(e.got) == "held and more" })
	r.do(func() {
		if n := e.state().Submissions - before; n != 0 {
			r.Errorf("%d requests were made", n)
		}
	})
}

func TestPausedConnectionsHoldLittleAndNoBuffer(t *testing.T) {
	eachNetwork(t, func(r *rig) {
		text := noise(2 * uring.MaxBuffers * uring.BufferSize)
		var writers sync.WaitGroup
		defer writers.Wait()
		var paused []*end
		for range 8 {
			e := r.receiving()
			r.do(e.Pause)
			writers.Go(func() { r.send(e, text); _ = e.client.CloseWrite() })
			r.await("the receive has ended", func() bool { return !e.state().Receiving })
			paused = append(paused, e)
		}
		other := r.receiving()
		r.send(other, []byte("x"))
		r.await("a buffer serves another", func() bool { return len(other.got) == 1 && other.state().Receiving })
		for _, e := range paused {
			r.do(func() {
				if s := e.state(); s.Held > (s.Buffers+1)*uring.BufferSize || len(e.got) > 0 {
					r.Errorf("the handler has %d bytes, and the state is %+v", len(e.got), s)
				}
				e.Resume()
			})
			r.await("all has come, in order", func() bool { return e.err != nil && bytes.Equal(e.got, text) })
		}
	})
}

func TestAFloodGetsOneReadPerIteration(t *testing.T) {
	r := newRig(t, "unix")
	e, text := r.receiving(), noise(uring.ReadSize)
	var turns []int // the bytes read in each iteration
	r.do(func() {
		e.onData = e.Wake
		e.onWake = func() { // keep input in the socket at all times
			turns = append(turns, len(e.got))
			if len(turns) < 100 {
				r.send(e, make([]byte, len(e.got)))
			}
			e.got = nil
		}
		r.send(e, text)
		r.send(e, text)
	})
	r.await("the flood has lasted", func() bool { return len(turns) >= 100 })
	r.do(func() {
		e.onWake = nil
		if slices.Max(turns[1:]) > uring.ReadSize || e.state().Receiving {
			r.Errorf("the turns had %v bytes, and the state is %+v", turns, e.state())
		}
	})
	r.await("small input goes through the buffers again", func() bool {
		r.send(e, []byte("x"))
		return e.state().Receiving
	})
}

func TestReadNowPassesAReceiveWithoutReordering(t *testing.T) {
	r := newRig(t, "unix") // on a Unix socket, the bytes have arrived when a write returns
	e := r.receiving()
	var want []byte
	for i := range 500 {
		early, late := []byte(strconv.Itoa(i)), noise(1+i*i%(2*uring.BufferSize))
		want = slices.Concat(want, early, late)
		if i%2 == 0 {
			r.do(e.Pause)
		}
		r.send(e, early)
		r.do(func() {
			r.send(e, late)
			e.Resume()
			e.ReadNow() // delivers any held input
			e.ReadNow()
			if !bytes.Equal(e.got, want) {
				r.Errorf("the handler has %d bytes of %d, or others", len(e.got), len(want))
			}
		})
	}
}

func TestAHangupThatComesWithInputIsSeen(t *testing.T) {
	for name, c := range map[string]struct {
		network string
		hangUp  func(client) error
		want    error
	}{
		"tcp":   {"tcp", client.CloseWrite, io.EOF},
		"unix":  {"unix", client.CloseWrite, io.EOF},
		"reset": {"tcp", reset, unix.ECONNRESET},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.network)
			e := r.receiving()
			var err error
			r.do(func() {
				r.send(e, []byte("last"))
				err = c.hangUp(e.client)
			})
			r.must(err)
			r.await("the end has come", func() bool { return string(e.got) == "last" && errors.Is(e.err, c.want) })
		})
	}
}

func reset(c client) error {
	tcp, _ := c.(*net.TCPConn)
	return errors.Join(tcp.SetLinger(0), tcp.Close())
}

// In this test, one iteration has more requests than the submission queue holds, more completions
// than the completion queue holds, and more input than the buffers hold.
func TestABurstBeyondEveryQueue(t *testing.T) {
	r := newRig(t, "unix")
	ends := r.connectMany(uring.CQSize + 500)
	all := func(f func(*end)) {
		r.do(func() {
			for _, e := range ends {
				f(e)
			}
		})
	}
	echo := func() {
		name := func(e *end) []byte { return []byte(strconv.Itoa(uring.Descriptor(e.Conn))) }
		all(func(e *end) {
			e.got, e.onData = nil, func() { e.Write([][]byte{e.got}) }
			r.send(e, name(e))
			e.Resume()
		})
		for _, e := range ends {
			r.expect(e, name(e))
		}
	}
	echo()

	// A new receive whose input is already waiting completes as soon as it is submitted.
	all(func(e *end) {
		e.got, e.onData = nil, nil
		r.send(e, make([]byte, uring.BufferSize))
	})
	r.await("every receive has ended", func() bool {
		return !slices.ContainsFunc(ends, func(e *end) bool { return e.state().Receiving || len(e.got) == 0 })
	})
	all(func(e *end) {
		e.got, e.onData = nil, e.Pause
		r.send(e, []byte("x"))
	})
	r.await("all are paused", func() bool { return !slices.ContainsFunc(ends, func(e *end) bool { return len(e.got) == 0 }) })
	echo()
	echo()
}

func TestQuietTrafficTouchesFewBuffers(t *testing.T) {
	r := newRig(t, "tcp")
	for _, e := range r.connectMany(2 * uring.FirstBuffers) {
		r.send(e, []byte("x"))
		r.await("it has come", func() bool { return len(e.got) == 1 })
	}
	r.await("the buffers are the first ones", func() bool { return r.control.state().Buffers == uring.FirstBuffers })
}
