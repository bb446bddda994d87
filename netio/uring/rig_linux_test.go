package uring_test

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/uring"
)

// The tests of package netio check the contract of all drivers. These tests cover what is specific to io_uring.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type client interface {
	net.Conn
	CloseWrite() error
}

// end is the driver's end of a connection, and records its input. Only the loop may use it.
type end struct {
	netio.Conn
	client         client
	got            []byte
	err            error
	closed         bool
	onData, onWake func()
}

func (e *end) OnData(p []byte) {
	e.got = append(e.got, p...)
	if e.onData != nil {
		e.onData()
	}
}

func (e *end) OnWake() {
	if e.onWake != nil {
		e.onWake()
	}
}

func (e *end) OnEOF(err error)    { e.err = err }
func (e *end) OnClose()           { e.closed = true }
func (e *end) state() uring.State { return uring.StateOf(e.Conn) }

// rig is a driver with one loop.
type rig struct {
	testing.TB
	driver   netio.Driver
	addr     net.Addr
	accepted chan *end
	control  *end // the first connection; its OnWake runs the functions given to do
	first    sync.Once
	tasks    chan func()
}

func newRig(t testing.TB, network string) *rig {
	t.Helper()
	r := &rig{TB: t, driver: mqtttest.StartDriver(t, "uring", 1), accepted: make(chan *end, 256), tasks: make(chan func(), 1)}
	t.Cleanup(func() { r.must(r.driver.Close()) })
	address := "127.0.0.1:0"
	if network == "unix" {
		address = filepath.Join(mqtttest.SocketDir(t), "s")
	}
	r.listen(network, address)
	r.control = r.connect()
	return r
}

func eachNetwork(t *testing.T, test func(*rig)) {
	t.Helper()
	for _, network := range []string{"tcp", "unix"} {
		t.Run(network, func(t *testing.T) { test(newRig(t, network)) })
	}
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) listen(network, address string) {
	ln, err := r.driver.Listen(network, address, func(c netio.Conn) netio.Handler {
		e := &end{Conn: c}
		r.first.Do(func() { e.onWake = r.runTasks })
		r.accepted <- e
		return e
	})
	r.must(err)
	r.addr = ln.Addr()
}

func (r *rig) dial() client {
	conn, err := net.Dial(r.addr.Network(), r.addr.String())
	r.must(err)
	r.Cleanup(func() { _ = conn.Close() })
	r.must(conn.SetDeadline(time.Now().Add(mqtttest.Patience)))
	c, _ := conn.(client)
	return c
}

func (r *rig) next() *end {
	r.Helper()
	select {
	case e := <-r.accepted:
		return e
	case <-time.After(mqtttest.Patience):
		r.Fatal("no connection was accepted")
		return nil
	}
}

func (r *rig) connect() *end {
	c, e := r.dial(), r.next()
	e.client = c
	return e
}

func (r *rig) connectMany(n int) (ends []*end) {
	for range n {
		ends = append(ends, r.connect())
	}
	return ends
}

func (r *rig) runTasks() {
	select {
	case order := <-r.tasks:
		order()
	default:
	}
}

// do runs f on the loop, in an OnWake. The loop sees everything that clients do meanwhile in a
// single iteration.
func (r *rig) do(f func()) {
	done := make(chan struct{})
	r.tasks <- func() { f(); close(done) }
	r.control.Wake()
	<-done
}

func (r *rig) await(what string, f func() bool) {
	r.Helper()
	mqtttest.Eventually(r.TB, what, func() (ok bool) {
		r.do(func() { ok = f() })
		return ok
	})
}

// receiving returns a connection whose multishot receive is in flight.
func (r *rig) receiving() *end {
	e := r.connect()
	r.await("the receive is in flight", func() bool { return e.state().Receiving })
	return e
}

// send writes from the client. It does not call Fatal, so it may run on the loop.
func (r *rig) send(e *end, p []byte) {
	if _, err := e.client.Write(p); err != nil {
		r.Error(err)
	}
}

func (r *rig) expect(e *end, want []byte) {
	r.Helper()
	got := make([]byte, len(want))
	_, err := io.ReadFull(e.client, got)
	r.must(err)
	if !bytes.Equal(got, want) {
		r.Fatal("the client read other bytes than were written")
	}
}

func (r *rig) expectEnd(e *end) {
	r.Helper()
	if rest, err := io.ReadAll(e.client); len(rest) > 0 || err != nil {
		r.Fatalf("the client read %d more bytes, and %v", len(rest), err)
	}
}

func noise(size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
}
