package e2e

import (
	"flag"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

var (
	overloadClients = flag.Int("crowd", 300, "how many clients misbehave in the overload tests")
	memoryCap       = flag.Int64("cap", 256, "the broker's memory in the overload tests, in MiB")
)

// overload is a broker with little memory, a healthy client that must be served throughout, and the clients that overload
// the broker.
type overload struct {
	*Server
	cap     int64
	control *Client // connected before the load, for the test's own use
	clients []*Client
	senders sync.WaitGroup
	// keptByStore is the heap that the store may keep after the load.
	keptByStore int64
	// keptGoroutines is how many goroutines the load starts that run until the broker stops.
	keptGoroutines int64

	publishes atomic.Bool
	rounds    atomic.Int64
}

// runOverload calls applyLoad on each driver, and makes the checks that apply to every overload. Each setup is applied to
// the broker before it starts.
func runOverload(t *testing.T, applyLoad func(*overload), setups ...func(*Server)) {
	EachDriver(t, func(t *testing.T) {
		s := &overload{Server: NewServer(t), cap: *memoryCap << 20}
		s.Env = []string{fineHeapProfile, fmt.Sprint("GOMEMLIMIT=", s.cap/4*3)} // the broker sets that share of a cgroup's limit
		for _, setup := range setups {
			setup(s.Server)
		}
		s.Start()
		s.control = s.Connect("control")
		stop := s.startHealthyClient()
		defer stop()
		before := measureUsage(s.Server)

		applyLoad(s)
		s.awaitRound()
		during := measureUsage(s.Server)
		s.cutAllBut(0)
		s.senders.Wait()
		slowest := stop()
		t.Logf("under load: %v; the healthy client's %d rounds took at most %v", during, s.rounds.Load(), slowest.Round(time.Millisecond))
		if during.heap > s.cap/2 || during.peakResident > s.cap && !RaceEnabled() { // the race detector takes more memory than the broker
			t.Errorf("the broker is beyond its %d MiB: %v\n%s", *memoryCap, during, during.growthSince(before))
		}
		// Allow for two things that stay: the tables of the pollers and event loops keep their greatest size, and the
		// broker remembers why the last clients disconnected.
		before.heap += int64(*overloadClients)<<10 + s.keptByStore
		before.goroutines += s.keptGoroutines
		awaitUsage(s.Server, before)
		if in, out := s.Metric("weir_input_bytes"), s.Metric("weir_buffered_bytes"); in != 0 || out != 0 {
			t.Errorf("%d bytes of input and %d of output are still charged", in, out)
		}
	})
}

// startHealthyClient has a client send itself small and large messages until stop is called. stop returns the time of the
// slowest round trip.
func (s *overload) startHealthyClient() (stop func() time.Duration) {
	c, quit := s.Connect("healthy"), make(chan struct{})
	c.Subscribe("healthy", 0)
	s.publishes.Store(true)
	var slowest time.Duration
	var running sync.WaitGroup
	running.Go(func() {
		for pace := time.Tick(5 * time.Millisecond); ; s.rounds.Add(1) {
			select {
			case <-quit:
				return
			case <-pace:
			}
			began := time.Now()
			if err := s.round(c); err != nil {
				s.T.Errorf("the healthy client: %v", err)
				return
			}
			slowest = max(slowest, time.Since(began))
		}
	})
	s.awaitRound()
	return sync.OnceValue(func() time.Duration {
		close(quit)
		running.Wait()
		return slowest
	})
}

func (s *overload) round(c *Client) error {
	request, answers := Appender(Ping), []mqtt.Type{mqtt.PINGRESP}
	if s.publishes.Load() {
		size := []int{100 << 10, 10, 10, 10}[s.rounds.Load()%4]
		request, answers = c.Message("healthy", strings.Repeat("h", size), 1), []mqtt.Type{mqtt.PUBLISH, mqtt.PUBACK}
	}
	if err := c.TrySend(request); err != nil {
		return err
	}
	for _, want := range answers {
		if p, err := c.TryNext(); err != nil || p.Type != want {
			return fmt.Errorf("want %v, got %q, %w", want, p.Text, err)
		}
	}
	return nil
}

// awaitRound waits until the healthy client has made a new round trip with each size of message.
func (s *overload) awaitRound() {
	s.T.Helper()
	goal := s.rounds.Load() + 5
	Eventually(s.T, "the healthy client is served", func() bool { return s.rounds.Load() >= goal })
}

// setPublishing sets whether the healthy client publishes, or only pings.
func (s *overload) setPublishing(on bool) {
	s.publishes.Store(on)
	s.awaitRound()
}

func (s *overload) track(c *Client) *Client {
	s.clients = append(s.clients, c)
	return c
}

// dial opens a connection with small socket buffers, so that the kernel does not absorb the load.
func (s *overload) dial() *Client {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 8<<10)
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_SNDBUF, 32<<10)
		})
	}}
	conn, err := dialer.Dial("tcp", s.Addr)
	Must(s.T, err)
	return s.track(Wrap(s.T, conn, mqtt.V5))
}

// connectMany connects n clients. Every call uses the same client ids.
func (s *overload) connectMany(n int, options func(i int) []Option) (clients []*Client) {
	for i := range n {
		connect := NewConnect(fmt.Sprint("crowd", i))
		if options != nil {
			connect = NewConnect(connect.ClientID, options(i)...)
		}
		c := s.dial()
		c.Send(Raw(connect.Append(nil)))
		if p := c.Next(); !strings.HasPrefix(p.Text, "CONNACK 0x00") {
			s.T.Fatalf("got %s", p.Text)
		}
		clients = append(clients, c)
	}
	return clients
}

// sendInBackground writes p the given number of times, or until the connection is closed.
func (s *overload) sendInBackground(c *Client, p []byte, times int) {
	Must(s.T, c.SetWriteDeadline(time.Time{}))
	s.senders.Go(func() {
		for err := error(nil); err == nil && times > 0; times-- {
			_, err = c.Write(p)
		}
	})
}

// cutAllBut resets all tracked connections except the last few.
func (s *overload) cutAllBut(but int) {
	gone := len(s.clients) - but
	for _, c := range s.clients[:gone] {
		reset(c)
	}
	s.clients = s.clients[gone:]
}
