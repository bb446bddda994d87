package netio_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/memory"
	"github.com/weirmq/weir/netio/netpoll"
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

// eachDriver runs a test of the contract that every driver must keep.
func eachDriver(t *testing.T, accept func(netio.Conn) netio.Handler, test func(t *testing.T, d netio.Driver, dial func() client)) {
	t.Helper()
	for _, network := range []string{"memory", "tcp", "unix"} {
		t.Run(network, func(t *testing.T) {
			address, dial := "127.0.0.1:0", func(address string) (net.Conn, error) { return net.Dial(network, address) }
			var d netio.Driver
			var err error
			if network == "memory" {
				m := memory.New(2)
				d, dial = m, m.Dial
			} else if d, err = netpoll.New(2); network == "unix" {
				address = filepath.Join(t.TempDir(), "s")
			}
			must(t, err)
			defer func() { must(t, d.Close()) }()
			ln, err := d.Listen(network, address, accept)
			must(t, err)
			test(t, d, func() client {
				conn, err := dial(ln.Addr().String())
				must(t, err)
				must(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
				t.Cleanup(func() { _ = conn.Close() })
				c, _ := conn.(client)
				return c
			})
		})
	}
}

func TestAFastWriterIsSlowedAndLosesNothing(t *testing.T) {
	const beyondAnyBuffer = 256 << 20
	eachDriver(t, newEcho, func(t *testing.T, _ netio.Driver, dial func() client) {
		c, random := dial(), rand.NewChaCha8([32]byte{})
		var sent []byte
		for block, err := make([]byte, 256<<10), error(nil); err == nil; {
			if len(sent) > beyondAnyBuffer {
				t.Fatal("all was taken, with nobody reading")
			}
			_, _ = random.Read(block)
			must(t, c.SetWriteDeadline(time.Now().Add(200*time.Millisecond)))
			var n int
			n, err = c.Write(block)
			sent = append(sent, block[:n]...)
		}
		must(t, c.CloseWrite())
		got, err := io.ReadAll(c)
		if must(t, err); !bytes.Equal(got, sent) {
			t.Errorf("%d of %d bytes came back, or others", len(got), len(sent))
		}
	})
}

// recorder starts paused, and reports what it read once it is closed.
type recorder struct {
	netio.Conn
	got    []byte
	result chan<- string
}

func (r *recorder) OnData(p []byte) {
	r.got = append(r.got, p...)
	r.Write([][]byte{p}) // which provokes a reset
}
func (r *recorder) OnEOF(error) { r.Close() }
func (r *recorder) OnWake()     { r.Resume() }
func (r *recorder) OnClose()    { r.result <- string(r.got) }

func TestInputPrecedesTheEndOfAPausedConnection(t *testing.T) {
	accepted, result := make(chan netio.Conn, 1), make(chan string, 1)
	eachDriver(t, func(c netio.Conn) netio.Handler {
		c.Pause()
		accepted <- c
		return &recorder{Conn: c, result: result}
	}, func(t *testing.T, _ netio.Driver, dial func() client) {
		for range 200 {
			c := dial()
			_, err := c.Write([]byte("last words"))
			must(t, errors.Join(err, c.Close()))
			(<-accepted).Wake()
			if got := <-result; got != "last words" {
				t.Fatalf("got %q", got)
			}
		}
	})
}

func TestConnectionsUseEveryLoopAndNoGoroutine(t *testing.T) {
	const conns = 500
	loops, closed := make(chan int, conns), make(chan string, conns)
	eachDriver(t, func(c netio.Conn) netio.Handler {
		loops <- c.Loop()
		return &recorder{Conn: c, result: closed}
	}, func(t *testing.T, d netio.Driver, dial func() client) {
		before, load := runtime.NumGoroutine(), make([]int, d.Loops())
		var last client
		for range conns {
			last = dial()
			load[<-loops]++
		}
		if after := runtime.NumGoroutine(); after > before+5 || min(load[0], load[1]) < conns*45/100 {
			t.Errorf("goroutines went from %d to %d; the loops have %v", before, after, load)
		}
		must(t, d.Close())
		if _, err := last.Read([]byte{0}); len(closed) != conns || !errors.Is(err, io.EOF) {
			t.Errorf("%d handlers were closed; the client read %v", len(closed), err)
		}
		for len(closed) > 0 {
			<-closed
		}
	})
}

func TestAcceptCanDecline(t *testing.T) {
	eachDriver(t, func(netio.Conn) netio.Handler { return nil }, func(t *testing.T, _ netio.Driver, dial func() client) {
		if _, err := dial().Read([]byte{0}); !errors.Is(err, io.EOF) {
			t.Error(err)
		}
	})
}
