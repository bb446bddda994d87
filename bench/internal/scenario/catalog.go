package scenario

import (
	"fmt"
	"strings"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// The window and the batch for a closed loop whose scenario does not set them.
const defaultWindow, defaultBatch = 64, 16

var catalog = []Scenario{
	weirScenario(Scenario{Name: "pairs0", Shape: Pairs, Publishers: 50, Window: 512, Batch: 128}),
	weirScenario(Scenario{Name: "pairs1", Shape: Pairs, Publishers: 50, QoS: 1, Window: 64, Batch: 16}),
	weirScenario(Scenario{Name: "durable", Shape: Pairs, Publishers: 50, QoS: 1, Window: 64, Batch: 16, Persistent: true}),
	weirScenario(Scenario{
		Name: "workers", Shape: Shared, Publishers: 50, Subscribers: 4, group: "g", QoS: 1, Window: 64, Batch: 16, Persistent: true,
	}),
	weirScenario(Scenario{
		Name: "ingest", Shape: Shared, Publishers: 5000, Subscribers: 4, group: "g", QoS: 1, Rate: 20_000, Persistent: true,
	}),
	weirScenario(Scenario{Name: "fleet", Shape: Pairs, Publishers: 5000, QoS: 1, Rate: 10_000, Persistent: true}),
	weirScenario(Scenario{Name: "trickle", Shape: Pairs, Publishers: 1000, QoS: 1, Rate: 1000, Persistent: true}),
	weirScenario(Scenario{
		Name: "broadcast", Shape: FanOut, Publishers: 1, Subscribers: 5000, QoS: 1, Window: 4, Batch: 1, Persistent: true,
	}),
	weirScenario(Scenario{Name: "state", Shape: Pairs, Publishers: 50, Window: 64, Batch: 16, Retain: true}),
	weirScenario(Scenario{Name: "pingpong", Shape: Pairs, Publishers: 1, QoS: 1, Window: 1, Batch: 1}),
	weirScenario(Scenario{Name: "fanout", Shape: FanOut, Publishers: 1, Subscribers: 1000, Window: 64, Batch: 16}),
	weirScenario(Scenario{Name: "fanin", Shape: FanIn, Publishers: 1000, Subscribers: 1, Window: 4, Batch: 1}),
	weirScenario(Scenario{Name: "sparse", Shape: Pairs, Publishers: 5000, QoS: 1, Rate: 10_000}),
	weirScenario(Scenario{Name: "idle", Shape: Idle, Publishers: 19_000, clientsWithTLS: 10_000}),
	weirScenario(Scenario{Name: "storm", Shape: Storm, Publishers: 10_000}),
	weirScenario(Scenario{Name: "custom", Shape: Pairs, Publishers: 1}),

	ombScenario(Scenario{Name: "omb-p2p-small", Shape: Pairs, Publishers: 1000, rateEach: 1}),
	ombScenario(Scenario{Name: "omb-p2p-large", Shape: Pairs, Publishers: 50_000, rateEach: 1}),
	ombScenario(Scenario{Name: "omb-fanout-small", Shape: FanOut, Publishers: 1, Subscribers: 1000, rateEach: 1}),
	ombScenario(Scenario{Name: "omb-fanout-large", Shape: FanOut, Publishers: 5, Subscribers: 1000, rateEach: 50}),
	ombScenario(Scenario{Name: "omb-fanin-small", Shape: Shared, Publishers: 1000, Subscribers: 5, rateEach: 1, Version: mqtt.V5}),
	ombScenario(Scenario{Name: "omb-fanin-large", Shape: Shared, Publishers: 50_000, Subscribers: 500, rateEach: 1, Version: mqtt.V5}),
	ombScenario(Scenario{Name: "omb-connect-small", Shape: Connect, Publishers: 10_000, ConnectRate: 100}),
	ombScenario(Scenario{Name: "omb-connect-large", Shape: Connect, Publishers: 1_000_000, ConnectRate: 5000}),
}

const defaultPayload = 64

func weirScenario(s Scenario) Scenario {
	s.Payload, s.Prefix, s.suffix = defaultPayload, "site", "/temp"
	return withDefaults(s)
}

// ombScenario completes a scenario of the Open MQTT Benchmark Suite.
func ombScenario(s Scenario) Scenario {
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
	// A keep alive makes the broker run a timer for each client, as it does for real clients. It is
	// so long that a short run needs no pings.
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
