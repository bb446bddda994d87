package tls_test

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layertest"
	"github.com/weirmq/weir/netio/netpoll"
	tlslayer "github.com/weirmq/weir/netio/tls"
)

// idleClients is a group of clients that send a ClientHello and nothing more, on a fake clock.
type idleClients struct {
	*site
	sockets []*layertest.Socket
}

func withIdleClients(t *testing.T, limit int, test func(*idleClients)) {
	synctest.Test(t, func(t *testing.T) {
		c := &idleClients{site: newSite(t, tls.VersionTLS13)}
		c.handshakes = tlslayer.NewHandshakes(limit)
		test(c)
	})
}

func (c *idleClients) arrive(n int) { c.arriveFrom(layertest.Peer, n) }

func (c *idleClients) arriveFrom(address net.Addr, n int) {
	for range n {
		s := c.accept()
		s.Remote = address
		s.Feed(c.hello())
		c.sockets = append(c.sockets, s)
	}
	c.runPending()
}

func (c *idleClients) runPending() {
	for range 3 { // one pass each for an eviction, the start that it allows, and the reply
		synctest.Wait()
		for _, s := range c.sockets {
			if s.Handler.Conn != nil {
				s.Wake()
			}
		}
	}
}

func (c *idleClients) pass(d time.Duration) {
	time.Sleep(d) // on the fake clock
	c.runPending()
}

// expectStates takes one letter for each client's state: queued, answered, failed or gone.
func (c *idleClients) expectStates(want string) {
	c.Helper()
	c.runPending()
	var got []byte
	for _, s := range c.sockets {
		got = append(got, "gfaq?"[slices.Index([]bool{s.Handler.Conn == nil, s.Handler.End != nil, len(s.Out) > 0, s.Paused, true}, true)])
	}
	if string(got) != want {
		c.Fatalf("the clients are %s, want %s", got, want)
	}
}

func TestHandshakesBeyondTheLimitWaitInOrderWithoutAGoroutine(t *testing.T) {
	withIdleClients(t, 2, func(c *idleClients) {
		for range 5 {
			c.accept().Feed(c.hello()[:100]) // an incomplete hello takes no slot
		}
		c.arrive(2)
		before := runtime.NumGoroutine()
		c.arrive(4)
		c.expectStates("aaqqqq")
		if runtime.NumGoroutine() > before {
			c.Error("those that wait have goroutines")
		}
		c.sockets[2].Drop()
		c.sockets[0].Drop()
		c.expectStates("gagaqq")
		c.sockets[1].Feed([]byte("not a record"))
		c.expectStates("gfgaaq")
	})
}

func TestAFinishedHandshakeFreesItsSlot(t *testing.T) {
	withIdleClients(t, 1, func(c *idleClients) {
		c.open()
		c.arrive(1)
		c.expectStates("a")
	})
}

func TestStalledHandshakesGiveWayOnlyWhenOthersWait(t *testing.T) {
	withIdleClients(t, 2, func(c *idleClients) {
		c.arrive(1)
		c.pass(time.Second)
		c.arrive(1)
		c.pass(time.Minute)
		c.expectStates("aa")
		c.arrive(1)
		c.pass(time.Second)
		c.expectStates("faa")
		c.sockets[0].ExpectError("TLS", "stalled")
		c.arrive(2)
		c.pass(time.Second)
		c.expectStates("ffaaq") // the third has not stalled for long enough
		c.pass(3 * time.Second)
		c.expectStates("fffaa")
	})
}

func TestATrickleCountsAsAStall(t *testing.T) {
	withIdleClients(t, 1, func(c *idleClients) {
		c.arrive(2)
		for range 3 {
			c.pass(time.Second)
			c.sockets[0].Feed([]byte{20, 3, 3, 0, 1, 1}) // a record that TLS 1.3 ignores
			c.expectStates("aq")
		}
		c.pass(2 * time.Second)
		c.expectStates("fa")
	})
}

func TestInALongStormTheFreshGoFirst(t *testing.T) {
	withIdleClients(t, 1, func(c *idleClients) {
		c.arrive(3)
		c.pass(4500 * time.Millisecond)
		c.arrive(1)
		c.expectStates("faqq")
		c.pass(time.Second)
		c.sockets[1].Drop()
		c.expectStates("fgqa")
		c.sockets[3].Drop()
		c.expectStates("fgag")
	})
}

func TestHalfOfTheProcessorsCompute(t *testing.T) {
	share := max(runtime.GOMAXPROCS(0)/2, 1)
	withIdleClients(t, 0, func(c *idleClients) {
		var computing atomic.Int64
		gate := make(chan struct{})
		c.server.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if hello.Conn.RemoteAddr() == layertest.Peer {
				computing.Add(1)
			}
			<-gate
			return nil, nil
		}
		c.arrive(share)
		c.arrive(3)
		if computing.Load() != int64(share) {
			c.Errorf("%d compute, want %d", computing.Load(), share)
		}
		c.sockets[0].Drop()
		c.sockets[share].Drop()
		close(gate)
		c.runPending()
		if computing.Load() != int64(share+2) {
			c.Errorf("%d have computed, want all but the one that left before its turn", computing.Load())
		}
	})
}

func TestAnAnsweredHandshakeOvertakesNewOnes(t *testing.T) {
	share := max(runtime.GOMAXPROCS(0)/2, 1)
	withIdleClients(t, 0, func(c *idleClients) {
		gate := make(chan struct{}, 1)
		defer close(gate)
		c.server.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if hello.Conn.RemoteAddr() == layertest.Peer {
				<-gate
			}
			return nil, nil
		}
		gate <- struct{}{}
		c.arrive(1)
		c.arrive(10 * share)
		c.sockets[0].Feed([]byte{22, 3, 3, 0, 1, 99}) // the handshake's next step, which will fail
		c.runPending()
		for range 2 * share {
			gate <- struct{}{}
		}
		c.runPending()
		c.sockets[0].ExpectError("TLS", "")
	})
}

func TestABurstPassesThroughFewSlots(t *testing.T) {
	eachVersion(t, func(x *site) {
		x.handshakes = tlslayer.NewHandshakes(2)
		d, err := netpoll.New(2)
		x.must(err)
		defer d.Close()
		ln, err := d.Listen("tcp", "127.0.0.1:0", x.layer()(func(c netio.Conn) netio.Handler { return mirror{c} }))
		x.must(err)
		hello := x.hello()
		var clients errgroup.Group
		for i := range 100 {
			clients.Go(func() error {
				conn, err := net.Dial("tcp", ln.Addr().String())
				if err != nil {
					return err
				}
				defer conn.Close()
				if i%2 == 0 { // the client gives up, either while queued or while it has a slot
					_, err = conn.Write(hello)
					return err
				}
				c := tls.Client(conn, x.client)
				err = c.SetDeadline(time.Now().Add(Patience))
				_, writeErr := c.Write([]byte{0})
				_, readErr := io.ReadFull(c, []byte{0})
				return errors.Join(err, writeErr, readErr)
			})
		}
		x.must(clients.Wait())
	})
}

type mirror struct{ netio.Conn }

func (m mirror) OnData(p []byte) { m.Write([][]byte{p}) }
func (m mirror) OnEOF(error)     { m.Close() }
func (mirror) OnWake()           {}
func (mirror) OnClose()          {}
