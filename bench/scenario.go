package bench

import (
	"fmt"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
)

// shape is how publishers and subscribers are paired up.
type shape uint8

const (
	pairs  shape = iota // each publisher has a subscriber
	fanOut              // one publisher, many subscribers
	fanIn               // many publishers, one subscriber
	loners              // each client subscribes to itself, sends one message, and stays
)

type scenario struct {
	name    string
	shape   shape
	clients int // on the side that has many
	qos     mqtt.QoS
	// A closed-loop publisher writes batch messages at a time, and stays at most window ahead
	// of its slowest subscriber and of its acknowledgements.
	window, batch int
	// rate, if not 0, is a steady number of messages a second from all publishers together.
	rate       int
	persistent bool
}

var scenarios = []scenario{
	{name: "pairs0", shape: pairs, clients: 50, window: 512, batch: 128},
	{name: "pairs1", shape: pairs, clients: 50, qos: 1, window: 64, batch: 16},
	{name: "durable", shape: pairs, clients: 50, qos: 1, window: 64, batch: 16, persistent: true},
	{name: "fanout", shape: fanOut, clients: 1000, window: 64, batch: 16},
	{name: "fanin", shape: fanIn, clients: 1000, window: 4, batch: 1},
	{name: "sparse", shape: pairs, clients: 5000, qos: 1, rate: 10_000},
	{name: "idle", shape: loners, clients: 19_000},
}

func findScenario(name string) (scenario, error) {
	var names []string
	for _, s := range scenarios {
		if s.name == name {
			return s, nil
		}
		names = append(names, s.name)
	}
	return scenario{}, fmt.Errorf("there is no scenario %q; choose one of: %s", name, strings.Join(names, ", "))
}

func topicOf(publisher int) string { return fmt.Sprintf("site/%d/temp", publisher) }

// counts returns the number of publishers and of subscribers.
func (s *scenario) counts() (publishers, subscribers int) {
	switch s.shape {
	case fanOut:
		return 1, s.clients
	case fanIn:
		return s.clients, 1
	default:
		return s.clients, s.clients
	}
}

// sources returns the filter of the i'th subscriber, and the publishers that it hears.
func (s *scenario) sources(i int) (filter string, first, count int) {
	switch s.shape {
	case fanOut:
		return topicOf(0), 0, 1
	case fanIn:
		return "site/+/temp", 0, s.clients
	default:
		return topicOf(i), i, 1
	}
}
