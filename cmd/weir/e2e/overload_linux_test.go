package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestOverloadBySubscribersThatNeverRead(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		for i, c := range s.connectMany(*overloadClients, func(i int) []Option { return [][]Option{nil, {Expiry(1)}}[i%20/19] }) {
			c.Subscribe("news", mqtt.QoS(i%2))
		}
		// Small messages are copied for each receiver. Send enough of them that the copies exceed twice the memory cap,
		// the inflight window and the kernel's socket buffers.
		p, payload := s.track(s.Connect("publisher")), strings.Repeat("n", 900)
		least := max(2*s.cap/int64(*overloadClients*len(payload)), 1100)
		for sent := int64(0); sent < least || sent < 50_000 && s.CountLog(`"incident":"output_shed"`) == 0; sent += 10 {
			var batch []Appender
			for range 10 {
				batch = append(batch, p.Message("news", payload, 1))
			}
			p.Send(batch...)
			p.Expect(slices.Repeat([]string{"PUBACK *"}, len(batch))...)
		}
		s.AwaitIncident("output_shed")
	})
}

func TestOverloadByPacketsThatNeverEnd(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		packet := (&mqtt.Publish{Topic: []byte("t"), Payload: make([]byte, 15<<20)}).Append(nil, mqtt.V5)
		for _, c := range s.connectMany(*overloadClients, nil) {
			s.sendInBackground(c, packet[:4*s.cap/int64(*overloadClients)], 1)
		}
		s.AwaitIncident("input_paused")
		s.AwaitIncident("input_stalled")
	})
}

func TestOverloadByAFlood(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		s.track(s.Connect("non-reader")).Subscribe("flood/#", 0)
		s.track(s.Connect("persistent", Expiry(1))).Subscribe("flood/stored", 1)
		var floods sync.WaitGroup
		batches := s.cap >> 20
		if RaceEnabled() { // the store would take minutes to write and clear that much
			batches = 24
		}
		for topic, qos := range map[string]mqtt.QoS{"flood/small": 0, "flood/stored": 1} {
			c := s.track(s.Connect(topic, Version(mqtt.V311))) // MQTT 3.1.1 has no Receive Maximum to obey
			var batch []byte
			for id := uint16(1); len(batch) < 1<<20; id++ {
				batch = (&mqtt.Publish{Topic: []byte(topic), Payload: make([]byte, 200+1800*int(qos)), QoS: qos, ID: id * uint16(qos)}).Append(batch, mqtt.V311)
			}
			floods.Go(func() {
				for range batches {
					if err := c.TrySend(Raw(batch)); err != nil {
						s.T.Errorf("%s was not just slowed: %v", topic, err)
						return
					}
				}
				_ = c.TrySend(Ping)
			})
			floods.Go(func() {
				for p, err := c.TryNext(); p.Type != mqtt.PINGRESP; p, err = c.TryNext() {
					if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
						s.T.Errorf("%s: %v", topic, err)
						return
					}
				}
			})
		}
		floods.Wait()
		s.AwaitIncident("output_shed")
	})
}

func TestOverloadByClientsThatPingAndNeverRead(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		pings := []byte(strings.Repeat(string(Ping), 32<<10))
		for _, c := range s.connectMany(max(*overloadClients/100, 1), nil) {
			s.sendInBackground(c, pings, int(s.cap)/len(pings))
		}
		Eventually(s.T, "replies pile up", func() bool { return s.Metric("weir_buffered_bytes") >= 64<<10 })
	})
}

func TestOverloadByChurn(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		for round := range 5 {
			for i, c := range s.connectMany(*overloadClients, func(i int) []Option {
				return [][]Option{nil, {Expiry(1)}, {Will(fmt.Sprint("gone/", round, "/", i), "bye", 1, nil)}}[i%3]
			}) {
				filters := []string{fmt.Sprint("a/", round, "/", i), fmt.Sprint("b/", round, "/+/", i, "/#"), fmt.Sprint("$share/", round, "-", i%100, "/c"), "d"}
				for _, filter := range filters {
					c.Subscribe(filter, 1)
				}
				c.Send(&mqtt.Unsubscribe{ID: 1, Filters: filters[:i%4+1]})
				c.Expect("UNSUBACK" + strings.Repeat(" 0x00", i%4+1))
				if i%2 == 0 { // the rest are taken over in the next round
					c.Cut()
				}
			}
			s.cutAllBut(*overloadClients / 2)
		}
	})
}

func TestOverloadOfDescriptors(t *testing.T) {
	t.Parallel()
	const limit = 400
	// The broker raises its soft limit to the hard one, and a shell lowers both.
	lowerLimit := func(s *Server) {
		s.Wrapper = []string{"sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$@"`, limit), "sh"}
	}
	runOverload(t, func(s *overload) {
		for range 2 * limit {
			s.sendInBackground(s.dial(), NewConnect("").Append(nil), 1)
		}
		s.AwaitIncident("connection_limit")
		// Enough for Pebble to need new files.
		p, payload := s.control, strings.Repeat("r", 1<<20)
		for i := range 40 {
			p.Retain("r/"+strconv.Itoa(i), payload, 1)
		}

		// Lower the limit of the running broker, so that it cannot accept any connection.
		s.cutAllBut(0)
		Must(s.T, unix.Prlimit(s.Cmd.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: limit}, nil))
		late := s.track(s.SendConnect("late"))
		p.ExpectNothing()
		Must(s.T, unix.Prlimit(s.Cmd.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
		late.Next()
	}, lowerLimit)
}

func TestOverloadByAHungPlugin(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		clients := s.connectMany(*overloadClients, nil)
		s.setPublishing(false) // no PUBLISH succeeds while the plugin is stopped
		plugin, err := os.FindProcess(childPID(s.Server))
		Must(s.T, err)
		Must(s.T, plugin.Signal(syscall.SIGSTOP))
		total := 2 * s.cap
		if RaceEnabled() { // with the race detector, copying that much takes a minute
			total = s.cap / 4
		}
		packet := (&mqtt.Publish{Topic: []byte("t"), Payload: make([]byte, total/int64(*overloadClients)), QoS: 1, ID: 1}).Append(nil, mqtt.V5)
		for _, c := range clients {
			s.sendInBackground(c, packet, 1)
		}
		s.AwaitIncident("input_paused")
		s.AwaitIncident("plugin_failed")
		s.awaitRound()
		_ = plugin.Signal(syscall.SIGCONT) // the broker may have replaced it
		for _, c := range clients {
			p, err := c.TryNext()
			for tries := 0; errors.Is(err, os.ErrDeadlineExceeded) && tries < 5; tries++ { // this client may be the last to get its answer
				p, err = c.TryNext()
			}
			if p.Type != mqtt.PUBACK {
				s.T.Fatalf("got %q, %v", p.Text, err)
			}
		}
		Eventually(s.T, "the plugin answers", func() bool {
			s.control.Send(s.control.Message("t", "", 1))
			return Matches("PUBACK *", s.control.Next().Text)
		})
		s.setPublishing(true)
	}, func(s *Server) {
		s.Args = []string{"--plugin", GoPlugin(s.T, "./testdata/faulty", "faulty") + ",weir.timeout=2s"}
	})
}

// childPID returns the id of the broker's one child process.
func childPID(s *Server) int {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", s.Cmd.Process.Pid))
	Must(s.T, err)
	for _, name := range threads {
		text, _ := os.ReadFile(name)
		if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			return pid
		}
	}
	s.T.Fatal("the broker has no child")
	return 0
}
