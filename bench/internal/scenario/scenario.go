// Package scenario defines the standard loads, and parses the parameters that vary them.
package scenario

import (
	"fmt"
	"strconv"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// Shape says how publishers and subscribers are arranged.
type Shape uint8

// The shapes. The shapes up to Shared measure message traffic, and the others measure connections.
const (
	Pairs   Shape = iota // each publisher has a subscriber
	FanOut               // each subscriber subscribes to each publisher's topic
	FanIn                // each subscriber receives from all publishers through one wildcard
	Shared               // the subscribers share one subscription to all publishers
	Idle                 // each client subscribes to its own topic, sends one message, and stays connected
	Connect              // each client connects, and stays connected
	Storm                // as Idle, but all clients drop and reconnect before they send
)

// HasTraffic reports whether the shape has separate publishers and subscribers.
func (s Shape) HasTraffic() bool { return s <= Shared }

// StampSize is the size of the smallest payload that can carry a sequence number and a time.
const StampSize = 16

// Scenario describes a load. A Scenario that Parse returns is complete and valid.
type Scenario struct {
	Name  string
	Shape Shape
	// In a shape without traffic, both counts are the number of clients.
	Publishers, Subscribers int
	// clientsWithTLS, if not 0, is the default number of clients when TLS is set.
	clientsWithTLS int

	Version    mqtt.Version
	QoS        mqtt.QoS
	Payload    int
	Persistent bool
	Retain     bool
	KeepAlive  time.Duration
	// TLS says that the scenario asks for TLS. The broker's address can also ask for it.
	TLS bool
	// A topic is Prefix, a slash, the publisher's number and suffix.
	Prefix, suffix string
	// group is the share name in the shape Shared. If it is empty, the subscribers use the shared
	// subscription of the Open MQTT Benchmark Suite.
	group string

	// A publisher writes Batch messages at a time. It stays at most Window messages ahead of its
	// slowest subscriber and of its acknowledgements. A Window of 0 is no limit.
	Window, Batch int
	// Rate is the messages per second from all publishers together. 0 means a closed loop, in which
	// publishers send as fast as Window allows. If rateEach is set, Rate is rateEach times the
	// number of publishers.
	Rate, rateEach float64
	// ConnectRate is the connections per second. 0 means as fast as the broker answers.
	ConnectRate float64

	Duration time.Duration
	// Timeout is how long the broker may send nothing while an answer or a delivery is outstanding.
	Timeout time.Duration
}

// Connections returns the number of clients.
func (s *Scenario) Connections() int {
	if s.Shape.HasTraffic() {
		return s.Publishers + s.Subscribers
	}
	return s.Publishers
}

// Copies returns how many subscribers receive each message.
func (s *Scenario) Copies() int {
	if s.Shape == FanOut || s.Shape == FanIn {
		return s.Subscribers
	}
	return 1
}

// Stamped reports whether messages carry a sequence number and a time.
func (s *Scenario) Stamped() bool { return s.Payload >= StampSize }

// Topic returns a publisher's topic.
func (s *Scenario) Topic(publisher int) string {
	return s.Prefix + "/" + strconv.Itoa(publisher) + s.suffix
}

// Filters returns what a subscriber subscribes to.
func (s *Scenario) Filters(subscriber int) []string {
	switch s.Shape {
	case FanOut:
		filters := make([]string, s.Publishers)
		for i := range filters {
			filters[i] = s.Topic(i)
		}
		return filters
	case FanIn:
		return []string{s.Prefix + "/+" + s.suffix}
	case Shared:
		if s.group != "" {
			return []string{"$share/" + s.group + "/" + s.Prefix + "/+" + s.suffix}
		}
		return []string{"$share/benchmark/" + s.Prefix + "/#"}
	default:
		return []string{s.Topic(subscriber)}
	}
}

// String describes the load in a line.
func (s *Scenario) String() string {
	text := s.describeClients() + ", MQTT " + s.Version.String()
	if s.TLS {
		text += " over TLS"
	}
	if s.Shape != Connect {
		text += fmt.Sprintf(", QoS %d, %s", s.QoS, amount(s.Payload, "byte"))
	}
	if s.Persistent {
		text += ", persistent"
	}
	if s.Retain {
		text += ", retained"
	}
	if s.Rate > 0 {
		text += ", " + amount(s.Rate, "message") + "/s"
	}
	if s.Window > 0 {
		text += fmt.Sprintf(", window %d", s.Window)
	}
	if s.Window > 0 || s.Batch > 1 {
		text += fmt.Sprintf(", batch %d", s.Batch)
	}
	if s.ConnectRate > 0 {
		text += ", " + amount(s.ConnectRate, "connection") + "/s"
	}
	return text
}

func (s *Scenario) describeClients() string {
	both := amount(s.Publishers, "publisher") + " to " + amount(s.Subscribers, "subscriber")
	switch s.Shape {
	case Pairs:
		return amount(s.Publishers, "pair")
	case FanOut:
		return both
	case FanIn, Shared:
		return both + " on " + s.Filters(0)[0]
	case Idle:
		return amount(s.Publishers, "idle client") + " with a subscription"
	case Storm:
		return amount(s.Publishers, "client") + " reconnecting at once"
	default:
		return amount(s.Publishers, "client")
	}
}

func amount[N int | float64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.FormatFloat(float64(n), 'f', -1, 64) + " " + noun
}
