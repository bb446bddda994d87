//go:build overload

// These tests write a large backlog, so only "make overload" runs them.

package e2e

import (
	"bufio"
	"flag"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

var connectorBacklog = flag.Int64("backlog", 512, "the backlog of a connector in the overload tests, in MiB")

const (
	backlogMessageSize = 4 << 10
	// backlogSteps is how many parts the backlog is published in. The broker's memory is measured after each part, and as often
	// while the backlog drains.
	backlogSteps = 8
	// maxBacklogHeap bounds the heap, however large the backlog is. Most of that is the store's buffers, while messages come in.
	maxBacklogHeap = 160 << 20
	noLimit        = `max_backlog = "1024GiB"`
)

func TestOverloadByASinksBacklog(t *testing.T) {
	t.Parallel()
	overloadByBacklog(t, "hook", func(t *testing.T) (*linkProxy, string, func() int64) {
		var lines atomic.Int64
		hook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			for body := bufio.NewScanner(r.Body); body.Scan(); {
				lines.Add(1)
			}
		}))
		t.Cleanup(hook.Close)
		link := startProxy(t, hook.Listener.Addr().String())
		return link, sinkSection("hook", "http://"+link.address, noLimit), lines.Load
	})
}

func TestOverloadByABridgesBacklog(t *testing.T) {
	t.Parallel()
	overloadByBacklog(t, "hub", func(t *testing.T) (*linkProxy, string, func() int64) {
		hub := startWeir(t, "")
		link := startProxy(t, hub.address)
		section := bridgeSection("tcp://"+link.address, noLimit, `state_topic = ""`, routeSection("out", "t/#", 1))
		return link, section, func() int64 { return hub.Metric("weir_messages_received_total") }
	})
}

// overloadByBacklog fills a connector's backlog while its other side is first stalled and then down, and then lets the backlog
// drain. startOtherSide returns the link to that side, the connector's section, and a count of the messages that have arrived.
func overloadByBacklog(t *testing.T, name string, startOtherSide func(*testing.T) (_ *linkProxy, section string, arrived func() int64)) {
	runOverload(t, func(s *overload) {
		t, _ := s.T.(*testing.T)
		link, section, arrived := startOtherSide(t)
		s.keptGoroutines = 1 // the event loop of in-process clients starts with the first connector
		before, perStep := measureUsage(s.Server), *connectorBacklog<<20/backlogMessageSize/backlogSteps
		measure := func(state string) {
			now := measureUsage(s.Server)
			t.Logf("%s, with %d messages: %v", state, backlogOf(s.Server, name), now)
			if now.heap > maxBacklogHeap {
				t.Fatalf("the heap has grown:\n%s", now.growthSince(before))
			}
		}
		configFile := s.Args[1]
		WriteFile(t, configFile, section)
		s.Reload()
		s.AwaitLog(logUp)

		link.stalled.Store(true)
		publisher, state := s.track(s.Connect("publisher")), "stalled"
		for step := range backlogSteps {
			if step == backlogSteps/2 {
				link.cut()
				link.stalled.Store(false)
				state = "down"
			}
			publishBacklog(publisher, perStep)
			measure(state)
		}
		awaitBacklog(s.Server, name, perStep*backlogSteps)

		link.restore()
		for step := range int64(backlogSteps) {
			for n := arrived(); n < (step+1)*perStep; n = arrived() {
				Eventually(t, "more messages arrive", func() bool { return arrived() > n })
				s.awaitRound()
			}
			measure("draining")
		}
		awaitBacklog(s.Server, name, 0)
		WriteFile(t, configFile, "") // runOverload expects the goroutines and descriptors of the start
		s.Reload()
	}, func(s *Server) {
		s.Args = []string{"--config", WriteFile(s.T, s.T.TempDir()+"/weir.toml", "")}
	})
}

// publishBacklog publishes n messages whose payloads the store cannot compress.
func publishBacklog(c *Client, n int64) {
	for ; n > 0; n -= 256 {
		batch := make([]Appender, min(n, 256))
		for i := range batch {
			payload := randomBytes()[rand.IntN(len(randomBytes())-backlogMessageSize):][:backlogMessageSize]
			batch[i] = &mqtt.Publish{Topic: []byte("t/a"), Payload: payload, QoS: 1, ID: c.NewID()}
		}
		c.Send(batch...)
		for range batch {
			c.Expect("PUBACK *")
		}
	}
}
