package scenario

import (
	"fmt"
	"strings"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// A closed loop that has no window of its own gets this one.
const usualWindow, usualBatch = 64, 16

var catalog = []Scenario{
	own(Scenario{Name: "pairs0", Shape: Pairs, Publishers: 50, Window: 512, Batch: 128}),
	own(Scenario{Name: "pairs1", Shape: Pairs, Publishers: 50, QoS: 1, Window: 64, Batch: 16}),
	own(Scenario{Name: "durable", Shape: Pairs, Publishers: 50, QoS: 1, Window: 64, Batch: 16, Persistent: true}),
	own(Scenario{Name: "fanout", Shape: FanOut, Publishers: 1, Subscribers: 1000, Window: 64, Batch: 16}),
	own(Scenario{Name: "fanin", Shape: FanIn, Publishers: 1000, Subscribers: 1, Window: 4, Batch: 1}),
	own(Scenario{Name: "sparse", Shape: Pairs, Publishers: 5000, QoS: 1, Rate: 10_000}),
	own(Scenario{Name: "idle", Shape: Idle, Publishers: 19_000}),
	own(Scenario{Name: "storm", Shape: Storm, Publishers: 10_000}),
	own(Scenario{Name: "custom", Shape: Pairs, Publishers: 1}),

	open(Scenario{Name: "omb-p2p-small", Shape: Pairs, Publishers: 1000, rateEach: 1}),
	open(Scenario{Name: "omb-p2p-large", Shape: Pairs, Publishers: 50_000, rateEach: 1}),
	open(Scenario{Name: "omb-fanout-small", Shape: FanOut, Publishers: 1, Subscribers: 1000, rateEach: 1}),
	open(Scenario{Name: "omb-fanout-large", Shape: FanOut, Publishers: 5, Subscribers: 1000, rateEach: 50}),
	open(Scenario{Name: "omb-fanin-small", Shape: Shared, Publishers: 1000, Subscribers: 5, rateEach: 1, Version: mqtt.V5}),
	open(Scenario{Name: "omb-fanin-large", Shape: Shared, Publishers: 50_000, Subscribers: 500, rateEach: 1, Version: mqtt.V5}),
	open(Scenario{Name: "omb-connect-small", Shape: Connect, Publishers: 10_000, ConnectRate: 100}),
	open(Scenario{Name: "omb-connect-large", Shape: Connect, Publishers: 1_000_000, ConnectRate: 5000}),
}

const usualPayload = 64

func own(s Scenario) Scenario {
	s.Payload, s.Prefix, s.suffix = usualPayload, "site", "/temp"
	return withDefaults(s)
}

// open completes a scenario of the Open MQTT Benchmark Suite.
func open(s Scenario) Scenario {
	s.QoS, s.Payload, s.Prefix = 1, 16, "test"
	return withDefaults(s)
}

func withDefaults(s Scenario) Scenario {
	if s.Version == 0 {
		s.Version = mqtt.V311
	}
	if s.Subscribers == 0 {
		s.Subscribers = s.Publishers
	}
	// The keep alive makes the broker keep a timer, as real clients do, without pings in a short run.
	s.KeepAlive, s.Duration, s.Timeout = time.Hour, 3*time.Second, 10*time.Second
	return s
}

// Names lists the scenarios.
func Names() []string {
	names := make([]string, len(catalog))
	for i, s := range catalog {
		names[i] = s.Name
	}
	return names
}

func find(name string) (Scenario, error) {
	for _, s := range catalog {
		if s.Name == name {
			return s, nil
		}
	}
	return Scenario{}, fmt.Errorf("there is no scenario %q; choose one of: %s", name, strings.Join(Names(), ", "))
}
