package tls_test

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/netio/internal/layertest"
)

func address(ip string) net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(ip), 5000))
}

var storm, bystander = address("10.0.0.2"), address("10.0.0.3")

// firstSteps holds each handshake at the start of its first step, and records the order of those steps.
type firstSteps struct {
	gate  chan struct{}
	mu    sync.Mutex
	order []net.Addr
}

func (c *idleClients) holdFirstSteps() *firstSteps {
	steps := &firstSteps{gate: make(chan struct{})}
	c.Cleanup(func() { close(steps.gate) })
	c.server.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		steps.mu.Lock()
		steps.order = append(steps.order, hello.Conn.RemoteAddr())
		steps.mu.Unlock()
		<-steps.gate
		return nil, errors.New("the test needs no reply")
	}
	return steps
}

// release lets n of the held steps end, one after the other.
func (c *idleClients) release(steps *firstSteps, n int) {
	for range n {
		steps.gate <- struct{}{}
		c.runPending()
	}
}

func TestAStormDoesNotHoldUpAnotherAddress(t *testing.T) {
	share := max(runtime.GOMAXPROCS(0)/2, 1)
	withIdleClients(t, 0, func(c *idleClients) {
		steps := c.holdFirstSteps()
		c.arriveFrom(storm, 20*share)
		c.arriveFrom(bystander, 1)
		c.release(steps, 4)
		if !slices.Contains(steps.order, bystander) {
			c.Errorf("the first steps were for %v", steps.order)
		}
	})
}

func TestStalledHandshakesGiveWayToAnotherAddressAtOnce(t *testing.T) {
	withIdleClients(t, 3, func(c *idleClients) {
		c.arriveFrom(address("2001:db8::1"), 2)
		c.arriveFrom(address("2001:db8::2"), 2)
		c.expectStates("aaaq")
		c.arriveFrom(address("2001:db8:0:1::1"), 2)
		c.expectStates("faaqaq") // the second address now has its share
		c.sockets[0].ExpectError("TLS", "more than its share of tls_max_handshakes")
		c.arriveFrom(bystander, 1)
		c.arriveFrom(storm, 1)
		c.expectStates("ffaqaqaq") // no address loses its only slot
	})
}

func TestAddressesTakeTurnsAtFreeSlots(t *testing.T) {
	withIdleClients(t, 1, func(c *idleClients) {
		c.arriveFrom(storm, 4)
		c.arriveFrom(bystander, 1)
		c.sockets[0].Drop()
		c.sockets[1].Drop()
		c.expectStates("ggqqa")
	})
}

func TestAHandshakeThatHasNotStartedGivesWayWithoutFailing(t *testing.T) {
	limit := 12 * max(runtime.GOMAXPROCS(0)/2, 1)
	withIdleClients(t, limit, func(c *idleClients) {
		steps := c.holdFirstSteps()
		c.arriveFrom(storm, limit)
		c.arriveFrom(bystander, 1)
		c.expectStates(strings.Repeat("q", limit+1))
		c.release(steps, limit+1)
		if len(steps.order) != limit+1 || steps.order[limit] != storm {
			c.Errorf("the first steps were for %v", steps.order)
		}
	})
}

func TestNoHandshakeStartsForAClientThatHasHungUp(t *testing.T) {
	withIdleClients(t, 1, func(c *idleClients) {
		hello := c.hello()
		atOnce := c.accept()
		atOnce.Feed(hello)
		atOnce.Arrive(nil)
		atOnce.Wake()
		if len(atOnce.Out) > 0 || !errors.Is(atOnce.Handler.End, io.EOF) {
			c.Errorf("%d bytes were sent, and the input ended with %v", len(atOnce.Out), atOnce.Handler.End)
		}

		c.arrive(3)
		c.sockets[1].Arrive([]byte{21, 3, 3, 0, 2, 1, 0}, nil) // close_notify
		c.pass(2 * time.Second)
		c.sockets[0].Drop()
		c.expectStates("gfa")
		c.sockets[1].ExpectError("TLS", "hung up while its handshake waited 2s")
		if len(c.sockets[1].Out) > 0 {
			c.Error("the client was answered")
		}
	})
}

func TestThePendingStepIsNamed(t *testing.T) {
	withIdleClients(t, 1, func(c *idleClients) {
		open, _, _ := c.open()
		c.arrive(2)
		for s, want := range map[*layertest.Socket]string{
			c.accept(): "has not begun", c.sockets[0]: "has not answered", c.sockets[1]: "waiting for a turn", open: "",
		} {
			layer, _ := s.Handler.Conn.(interface{ PendingStep() string })
			if got := layer.PendingStep(); !strings.Contains(got, want) || want == "" && got != "" {
				c.Errorf("got %q, want %q", got, want)
			}
		}
	})
}
