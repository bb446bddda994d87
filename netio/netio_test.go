package netio_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/memory"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type client interface {
	net.Conn
	CloseWrite() error
}

var stacks = []string{"", "proxy", "tls", "tls12", "ws", "tls+ws", "proxy+tls+ws"}

// rig is a driver with a stack of layers.
type rig struct {
	*testing.T
	netio.Driver
	transport *mqtttest.Transport
	network   string
	address   string
	connect   func(address string) (net.Conn, error)
}

// eachStack runs a test of the contract that every driver and layer must keep.
func eachStack(t *testing.T, test func(*rig)) {
	t.Helper()
	for _, over := range []string{"memory", "netpoll/tcp", "netpoll/unix", "uring/tcp", "uring/unix"} {
		driver, network := path.Dir(over), path.Base(over)
		for _, stack := range stacks {
			t.Run(over+"/"+stack, func(t *testing.T) {
				r := &rig{T: t, transport: mqtttest.NewTransport(t, stack), network: network, address: "127.0.0.1:0"}
				r.connect = func(address string) (net.Conn, error) { return net.Dial(network, address) }
				if network == "memory" {
					m := memory.New(2)
					r.Driver, r.connect = m, m.Dial
				} else {
					r.Driver = mqtttest.StartDriver(t, driver, 2)
				}
				if network == "unix" {
					r.address = filepath.Join(mqtttest.SocketDir(t), "s")
				}
				defer func() { r.must(r.Close()) }()
				test(r)
			})
		}
	}
}

func (r *rig) must(err error) {
	r.Helper()
	must(r.T, err)
}

func (r *rig) serve(accept func(netio.Conn) netio.Handler) {
	ln, err := r.Listen(r.network, r.address, r.transport.Serve(accept))
	r.must(err)
	r.address = ln.Addr().String()
}

func (r *rig) dialRaw() client {
	conn, err := r.connect(r.address)
	r.must(err)
	r.Cleanup(func() { _ = conn.Close() })
	r.must(conn.SetDeadline(time.Now().Add(mqtttest.Patience)))
	c, _ := conn.(client)
	return c
}

func (r *rig) open(raw net.Conn) client {
	conn, err := r.transport.Open(raw)
	r.must(err)
	r.must(conn.SetDeadline(time.Now().Add(mqtttest.Patience)))
	c, _ := conn.(client)
	return c
}

func (r *rig) dial() client { return r.open(r.dialRaw()) }

// stalling notes when a write makes no progress, and then continues the write. A layer's client
// could not continue after a timeout.
type stalling struct {
	client
	stalled chan struct{}
}

func (s *stalling) Write(p []byte) (written int, err error) {
	for {
		if err := s.SetWriteDeadline(time.Now().Add(100 * time.Millisecond)); err != nil {
			return written, err
		}
		n, err := s.client.Write(p[written:])
		written += n
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
		if !s.hasStalled() {
			close(s.stalled)
		}
	}
}

func (s *stalling) hasStalled() bool {
	select {
	case <-s.stalled:
		return true
	default:
		return false
	}
}

func TestAFastWriterIsSlowedAndLosesNothing(t *testing.T) {
	const beyondAnyBuffer = 256 << 20
	eachStack(t, func(r *rig) {
		r.serve(newEcho)
		raw := &stalling{r.dialRaw(), make(chan struct{})}
		c, random, done := r.open(raw), rand.NewChaCha8([32]byte{}), make(chan error, 1)
		var sent []byte
		go func() {
			var err error
			for block := make([]byte, 256<<10); err == nil && !raw.hasStalled() && len(sent) < beyondAnyBuffer; {
				_, _ = random.Read(block)
				_, err = c.Write(block)
				sent = append(sent, block...)
			}
			done <- errors.Join(err, c.CloseWrite())
		}()
		select {
		case <-raw.stalled:
		case err := <-done:
			r.Fatalf("all was taken, with nobody reading: %v", err)
		}
		got, err := io.ReadAll(c)
		r.must(errors.Join(err, <-done))
		if !bytes.Equal(got, sent) {
			r.Errorf("%d of %d bytes came back, or others", len(got), len(sent))
		}
	})
}

// recorder reports what it read once it is closed.
type recorder struct {
	netio.Conn
	got    []byte
	result chan<- string
}

func (r *recorder) OnData(p []byte) {
	r.got = append(r.got, p...)
	r.Write([][]byte{p}) // writing provokes a reset
}
func (r *recorder) OnEOF(error) { r.Close() }
func (r *recorder) OnWake()     { r.Resume() }
func (r *recorder) OnClose()    { r.result <- string(r.got) }

func TestInputPrecedesTheEndOfAPausedConnection(t *testing.T) {
	eachStack(t, func(r *rig) {
		accepted, result := make(chan netio.Conn, 1), make(chan string, 1)
		r.serve(func(c netio.Conn) netio.Handler {
			c.Pause()
			accepted <- c
			return &recorder{Conn: c, result: result}
		})
		for range 100 {
			c := r.dial()
			_, err := c.Write([]byte("last words"))
			r.must(errors.Join(err, c.Close()))
			(<-accepted).Wake()
			if got := <-result; got != "last words" {
				r.Fatalf("got %q", got)
			}
		}
	})
}

func TestConnectionsUseEveryLoopAndNoGoroutine(t *testing.T) {
	testsize.FullOnly(t)
	const conns = 300
	eachStack(t, func(r *rig) {
		loops, closed := make(chan int, conns), make(chan string, conns)
		r.serve(func(c netio.Conn) netio.Handler {
			loops <- c.Loop()
			return &recorder{Conn: c, result: closed}
		})
		before, load := runtime.NumGoroutine(), make([]int, r.Loops())
		var last client
		for range conns {
			last = r.dial()
			_, err := last.Write([]byte{0})
			r.must(err)
			_, err = last.Read([]byte{0})
			r.must(err)
			load[<-loops]++
		}
		if after := runtime.NumGoroutine(); after > before+5 || min(load[0], load[1]) < conns*45/100 {
			r.Errorf("goroutines went from %d to %d; the loops have %v", before, after, load)
		}
		r.must(r.Close())
		if _, err := last.Read([]byte{0}); len(closed) != conns || !errors.Is(err, io.EOF) {
			r.Errorf("%d handlers were closed; the client read %v", len(closed), err)
		}
	})
}

func TestAcceptCanDecline(t *testing.T) {
	eachStack(t, func(r *rig) {
		r.serve(func(netio.Conn) netio.Handler { return nil })
		if _, err := r.dialRaw().Read([]byte{0}); !errors.Is(err, io.EOF) {
			r.Error(err)
		}
	})
}
