package bench

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/bench/internal/scenario"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("want %q, got %v", want, err)
	}
}

func startBroker(t *testing.T) (*core.Broker, string) {
	t.Helper()
	b, err := core.New(core.Config{DataDir: t.TempDir(), Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() { must(t, b.Close()) })
	addr, err := b.Listen("127.0.0.1:0")
	must(t, err)
	return b, addr.String()
}

// ownPID returns the process id of the embedded broker, which is this process, or 0 where processes
// cannot be measured.
func ownPID() int {
	if runtime.GOOS != "linux" {
		return 0
	}
	return os.Getpid()
}

const brief = 30 * time.Millisecond

// runClean runs a scenario, and checks the result against the broker's own counters.
func runClean(t *testing.T, b *core.Broker, opts Options) *Result {
	t.Helper()
	opts.Duration, opts.PID, opts.Threads = brief, ownPID(), 3
	before := b.Stats()
	r, err := Run(t.Context(), opts)
	must(t, err)
	received := b.Stats().Received - before.Received
	if strings.Contains(r.Load, "retained") {
		// The publisher of each pair clears its topic, unless the run ended before its first message.
		received -= min(max(received-r.Sent, 1), int64(r.Connections/2))
	}
	if !r.Valid() || r.Sent != received || (r.ResidentBytes > 0) != (opts.PID != 0) {
		t.Errorf("%+v; the broker received %d", r, received)
	}
	return r
}

func TestEveryScenarioRunsAndCleansUp(t *testing.T) {
	b, addr := startBroker(t)
	for _, name := range scenario.Names() {
		runClean(t, b, Options{Scenario: name, Parameters: "connect-rate=10000", Addr: addr, Clients: 20})
	}
	must(t, b.Close())
	if left := b.Stats().Sessions; left != 0 {
		t.Errorf("%d sessions are left", left)
	}
	if left := b.Stats().Retained; left != 0 {
		t.Errorf("%d retained messages are left", left)
	}
}

func TestParametersOnBothLoops(t *testing.T) {
	b, plain := startBroker(t)
	webSocket, err := b.Listen("ws://127.0.0.1:0")
	must(t, err)
	for _, addr := range []string{plain, "ws://" + webSocket.String()} {
		for _, spec := range []string{
			"custom,protocol=3.1,qos=2,persistent",
			"custom,protocol=5,qos=2,prefix=a/b",
			"custom,protocol=5,qos=1,window=5000,batch=2000",
			"custom,payload=0,shape=fanin,publishers=12,subscribers=2",
			"custom,payload=4MiB,qos=1,window=3",
			"custom,shape=fanout,publishers=3,subscribers=4,rate=900,batch=3,window=6",
			"custom,shape=shared,publishers=2,subscribers=5,qos=1,protocol=5",
			"storm,clients=30,protocol=3.1,persistent",
		} {
			runClean(t, b, Options{Scenario: spec, Addr: addr})
		}
		r := runClean(t, b, Options{Scenario: "storm,clients=30,protocol=5,qos=1,persistent", Addr: addr})
		if r.SessionsPresent != 30 || r.Delivered != 30 || r.ConnectSeconds <= 0 || r.ConnackMax <= 0 {
			t.Errorf("%+v", r)
		}
	}
}

func TestInterruptedRunRemovesItsSessions(t *testing.T) {
	b, broker := startBroker(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	addr := startFaultyProxy(t, broker, nth(mqtt.PUBLISH, 1, func(packet []byte) []byte { cancel(); return packet }))
	if _, err := Run(ctx, Options{Scenario: "durable", Addr: addr, Duration: time.Hour, Clients: 3}); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
	must(t, b.Close())
	if left := b.Stats().Sessions; left != 0 {
		t.Errorf("%d sessions are left", left)
	}
}

func TestOldRetainedMessagesAreIgnoredAndAnInterruptedRunClearsItsOwn(t *testing.T) {
	b, broker := startBroker(t)
	for _, topic := range []string{"site/0/temp", "other/0/temp"} {
		must(t, b.Publish(t.Context(), core.Message{Topic: topic, Payload: []byte("x"), QoS: 1, Retain: true}))
	}
	// A payload of one byte has no stamp, so only the retain flag distinguishes the old message.
	runClean(t, b, Options{Scenario: "state,payload=1,qos=1,protocol=5", Addr: broker, Clients: 1})

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	addr := startFaultyProxy(t, broker, nth(mqtt.PUBLISH, 1, func([]byte) []byte { cancel(); return hangUp }))
	if r, _ := Run(ctx, Options{Scenario: "state,persistent", Addr: addr, Duration: time.Hour, Clients: 3}); r == nil || r.Sent == 0 {
		t.Errorf("%+v", r)
	}
	must(t, b.Close())
	if left := b.Stats(); left.Retained != 1 || left.Sessions != 0 {
		t.Errorf("only the other topic should be left: %+v", left)
	}
}

func TestBadOptions(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, ln.Close())
	for want, opts := range map[string]Options{
		"choose one of: pairs0": {Scenario: "pairs", Duration: brief},
		"duration":              {Scenario: "idle"},
		"process":               {Scenario: "custom", Duration: brief, PID: 1 << 30},
		"connections need":      {Scenario: "pairs0", Duration: brief, Clients: 16_000_000},
		"connection refused":    {Scenario: "custom", Duration: brief},
		"neither an IP address": {Scenario: "custom", Duration: brief, Sources: "here"},
		"the other IPv6":        {Scenario: "custom", Duration: brief, Sources: "::1"},
		"not a list of CPUs":    {Scenario: "custom", Duration: brief, CPUs: "3-1"},
	} {
		opts.Addr = ln.Addr().String()
		r, err := Run(t.Context(), opts)
		wantError(t, err, want)
		if r != nil {
			t.Errorf("%s: %+v", want, r)
		}
	}
}

func TestGeneratorLimitIsNoted(t *testing.T) {
	t.Parallel()
	_, addr := startBroker(t)
	r, _ := Run(t.Context(), Options{Scenario: "custom,rate=1e9,timeout=1s", Addr: addr, Duration: brief})
	if r == nil || r.Valid() || r.Unsent == 0 {
		t.Errorf("%+v", r)
	}
	for want, r := range map[string]Result{
		"was the bottleneck":  {GeneratorBusy: 0.95, GeneratorLimited: true},
		"was behind schedule": {GeneratorLateP99: 3000, LatencyP99: 4000, GeneratorLimited: true},
	} {
		var text strings.Builder
		must(t, r.Print(&text))
		if !r.saturated() && !r.behindSchedule() || !strings.Contains(text.String(), want) {
			t.Error(text.String())
		}
	}
}
