// Package layertest runs a layer on the test's goroutine, between a fake socket and a fake handler.
// The test controls every read and write.
package layertest

import (
	"bytes"
	"errors"
	"io"
	"math"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/netio"
)

// Peer is the address of a socket's peer.
var Peer = &net.TCPAddr{IP: net.IPv4(10, 0, 0, 1), Port: 5000}

// Socket is the connection below a layer.
type Socket struct {
	// Out is what the layer has written. Room is how many more bytes the socket takes. Writes
	// counts the calls of Write.
	Out                         []byte
	Room, Writes                int
	Paused, WriteClosed, Closed bool
	// Remote is the peer's address. It is Peer unless the test changes it.
	Remote net.Addr
	// Handler is the handler above the layer.
	Handler *Handler

	t       testing.TB
	layer   netio.Handler
	wakes   chan struct{}
	buf     []byte
	arrived [][]byte // see Arrive
}

// Handler records its input.
type Handler struct {
	netio.Conn
	In    []byte
	Reads int
	End   error
}

// Accept starts a connection through a layer. It is closed when the test ends.
func Accept(t testing.TB, layer netio.Layer) *Socket {
	s := &Socket{t: t, Room: math.MaxInt, Remote: Peer, Handler: new(Handler), wakes: make(chan struct{}, 1)}
	s.layer = layer(func(c netio.Conn) netio.Handler {
		s.Handler.Conn = c
		return recorder{s.Handler}
	})(below{s})
	t.Cleanup(func() { s.Drop() })
	return s
}

// Drop closes the connection as a stopping driver would, and drops the references to the layer.
func (s *Socket) Drop() {
	if s.layer != nil {
		s.layer.OnClose()
		s.layer, s.Handler.Conn = nil, nil
	}
}

// Feed waits until the layer is not paused, and then passes p to it in one read.
func (s *Socket) Feed(p []byte) {
	s.Await(func() bool { return !s.Paused })
	if len(p) > 0 && !s.Closed {
		s.buf = append(s.buf[:0], p...)
		s.layer.OnData(s.buf)
		clear(s.buf) // exposes a layer that has kept the buffer
	}
}

// Trickle passes p to the layer in reads of size bytes.
func (s *Socket) Trickle(p []byte, size int) {
	for ; len(p) > 0; p = p[min(size, len(p)):] {
		s.Feed(p[:min(size, len(p))])
	}
}

// End waits until the layer is not paused, and then ends the input.
func (s *Socket) End(err error) {
	s.Await(func() bool { return !s.Paused })
	s.layer.OnEOF(err)
}

// Arrive adds reads that the layer gets only by calling ReadNow. A nil read is the end of the input.
func (s *Socket) Arrive(reads ...[]byte) { s.arrived = append(s.arrived, reads...) }

// Forget frees what the socket and the handler have recorded.
func (s *Socket) Forget() { s.Out, s.buf, s.Handler.In = nil, nil, nil }

// Wake calls the layer's OnWake.
func (s *Socket) Wake() { s.layer.OnWake() }

// Await calls OnWake whenever the layer asks for it, until done reports true.
func (s *Socket) Await(done func() bool) {
	for !done() {
		select {
		case <-s.wakes:
			s.Wake()
		case <-time.After(30 * time.Second):
			s.t.Fatal("the layer is stuck")
		}
	}
}

// ExpectError checks that the handler's input ends with a LayerError of the given layer that contains text.
func (s *Socket) ExpectError(layer, text string) {
	s.t.Helper()
	s.Await(func() bool { return s.Handler.End != nil || !s.Paused })
	if e, ok := errors.AsType[*netio.LayerError](s.Handler.End); !ok || e.Layer != layer || !strings.Contains(e.Error(), text) {
		s.t.Fatalf("the input ended with %v, want an error of %s with %q", s.Handler.End, layer, text)
	}
}

// Client returns the peer's end of the connection, for a blocking client that runs on the test's goroutine.
func (s *Socket) Client() net.Conn { return client{s: s} }

type client struct {
	net.Conn
	s *Socket
}

func (c client) Write(p []byte) (int, error) {
	c.s.Feed(p)
	return len(p), nil
}

func (c client) Read(p []byte) (int, error) {
	s := c.s
	s.Await(func() bool { return len(s.Out) > 0 || s.WriteClosed || s.Closed })
	if len(s.Out) == 0 {
		return 0, io.EOF
	}
	n := copy(p, s.Out)
	s.Out = s.Out[n:]
	return n, nil
}

func (client) RemoteAddr() net.Addr             { return Peer }
func (client) SetWriteDeadline(time.Time) error { return nil }

type below struct{ *Socket }

func (below) Loop() int              { return 0 }
func (b below) RemoteAddr() net.Addr { return b.Remote }
func (b below) Pause()               { b.Paused = true }
func (b below) Resume()              { b.Paused = false }
func (b below) CloseWrite()          { b.WriteClosed = true }
func (b below) Close()               { b.Closed = true }

func (b below) ReadNow() bool {
	if b.Paused || len(b.arrived) == 0 {
		return false
	}
	p := b.arrived[0]
	b.arrived = b.arrived[1:]
	if p == nil {
		b.layer.OnEOF(io.EOF)
	} else {
		b.layer.OnData(p)
	}
	return true
}

func (b below) Wake() {
	select {
	case b.wakes <- struct{}{}:
	default:
	}
}

func (b below) Write(bufs [][]byte) (taken int) {
	b.Writes++
	if b.WriteClosed || b.Closed {
		b.t.Errorf("%q was written after the end", bytes.Join(bufs, nil))
	}
	for _, p := range bufs {
		n := min(len(p), b.Room)
		b.Out, b.Room, taken = append(b.Out, p[:n]...), b.Room-n, taken+n
	}
	return taken
}

type recorder struct{ *Handler }

func (r recorder) OnData(p []byte) { r.In, r.Reads = append(r.In, p...), r.Reads+1 }
func (r recorder) OnEOF(err error) { r.End = err }
func (recorder) OnWake()           {}
func (recorder) OnClose()          {}

// Say writes text, and returns how many bytes the layer took.
func (h *Handler) Say(text string) int { return h.Write([][]byte{[]byte(text)}) }
