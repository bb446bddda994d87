package scenario

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

const (
	// maxClients is the highest publisher number that fits in a stamp.
	maxClients = 1<<24 - 1
	// maxWindow is the number of packet ids.
	maxWindow  = math.MaxUint16
	maxPayload = 255 << 20
	maxPrefix  = 1024
)

// parameter is one way to vary a scenario.
type parameter struct {
	name    string
	applies func(Shape) bool // nil for all shapes
	set     func(s *Scenario, value string) error
}

func hasMessages(s Shape) bool { return s != Connect }

// parameters are applied in this order, since the meaning of "clients" depends on the shape.
var parameters = []parameter{
	{"shape", Shape.HasTraffic, func(s *Scenario, v string) error {
		return choose(&s.Shape, v, "pairs, fanout, fanin, shared", Pairs, FanOut, FanIn, Shared)
	}},
	{"clients", nil, func(s *Scenario, v string) error { return whole(s.largerSide(), v, maxClients) }},
	{"publishers", Shape.HasTraffic, func(s *Scenario, v string) error { return whole(&s.Publishers, v, maxClients) }},
	{"subscribers", Shape.HasTraffic, func(s *Scenario, v string) error { return whole(&s.Subscribers, v, maxClients) }},
	{"protocol", nil, func(s *Scenario, v string) error {
		return choose(&s.Version, v, "3.1, 3.1.1, 5", mqtt.V31, mqtt.V311, mqtt.V5)
	}},
	{"qos", hasMessages, func(s *Scenario, v string) error { return choose(&s.QoS, v, "0, 1, 2", 0, 1, 2) }},
	{"payload", hasMessages, func(s *Scenario, v string) error { return size(&s.Payload, v) }},
	{"rate", Shape.HasTraffic, func(s *Scenario, v string) error { s.rateEach = 0; return rate(&s.Rate, v) }},
	{"window", Shape.HasTraffic, func(s *Scenario, v string) error { return whole(&s.Window, v, maxWindow) }},
	{"batch", Shape.HasTraffic, func(s *Scenario, v string) error { return whole(&s.Batch, v, maxWindow) }},
	{"persistent", nil, func(s *Scenario, v string) error { return boolean(&s.Persistent, v) }},
	{"retain", Shape.HasTraffic, func(s *Scenario, v string) error { return boolean(&s.Retain, v) }},
	{"tls", nil, func(s *Scenario, v string) error { return boolean(&s.TLS, v) }},
	{"connect-rate", nil, func(s *Scenario, v string) error { return rate(&s.ConnectRate, v) }},
	{"prefix", hasMessages, func(s *Scenario, v string) error { return prefix(&s.Prefix, v) }},
	{"keepalive", nil, func(s *Scenario, v string) error { return keepAlive(&s.KeepAlive, v) }},
	{"duration", nil, func(s *Scenario, v string) error { return span(&s.Duration, v) }},
	{"timeout", nil, func(s *Scenario, v string) error { return span(&s.Timeout, v) }},
}

// booleans are the parameters whose name alone means NAME=true.
var booleans = []string{"persistent", "retain", "tls"}

// largerSide returns the number of publishers or of subscribers, whichever is usually the larger in this shape.
func (s *Scenario) largerSide() *int {
	if s.Shape == FanOut {
		return &s.Subscribers
	}
	return &s.Publishers
}

func choose[T any](into *T, text, names string, values ...T) error {
	for i, name := range strings.Split(names, ", ") {
		if name == text {
			*into = values[i]
			return nil
		}
	}
	return fmt.Errorf("choose one of: %s", names)
}

func boolean(into *bool, text string) error { return choose(into, text, "true, false", true, false) }

func whole(into *int, text string, most int) error {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 || n > most {
		return fmt.Errorf("write a whole number from 1 to %d", most)
	}
	*into = n
	return nil
}

func rate(into *float64, text string) error {
	n, err := strconv.ParseFloat(strings.TrimSuffix(text, "/s"), 64)
	if inRange := n == 0 || n >= 0.001 && n <= 1e9; err != nil || !inRange {
		return errors.New("write a number a second from 0.001 to 1e9, or 0 for as fast as possible")
	}
	*into = n
	return nil
}

var (
	sizeForm  = regexp.MustCompile(`^(\d{1,9}) ?([a-z]*)$`)
	sizeUnits = map[string]int64{"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "kib": 1 << 10, "mib": 1 << 20}
)

func size(into *int, text string) error {
	if parts := sizeForm.FindStringSubmatch(strings.ToLower(text)); parts != nil {
		n, err := strconv.ParseInt(parts[1], 10, 64)
		if unit := sizeUnits[parts[2]]; err == nil && unit != 0 && n*unit <= maxPayload {
			*into = int(n * unit)
			return nil
		}
	}
	return errors.New("write a size like 64, 4KiB or 1MB, up to 255MiB")
}

// parseDuration parses a duration. A number without a unit means seconds.
func parseDuration(text string) (time.Duration, error) {
	if _, err := strconv.Atoi(text); err == nil {
		text += "s"
	}
	return time.ParseDuration(text)
}

func span(into *time.Duration, text string) error {
	d, err := parseDuration(text)
	if err != nil || d <= 0 || d > 365*24*time.Hour {
		return errors.New("write a duration above 0 and up to a year, like 500ms, 30s or 2h")
	}
	*into = d
	return nil
}

func keepAlive(into *time.Duration, text string) error {
	d, err := parseDuration(text)
	if err != nil || d < 0 || d%time.Second != 0 || d > math.MaxUint16*time.Second {
		return errors.New("write a whole number of seconds up to 65535, or 0 for none")
	}
	*into = d
	return nil
}

func prefix(into *string, text string) error {
	text = strings.TrimSuffix(text, "/")
	if mqtt.CheckTopic(text) != nil || len(text) > maxPrefix || text[0] == '$' {
		return fmt.Errorf("write a topic of up to %d bytes, without wildcards or a leading $", maxPrefix)
	}
	*into = text
	return nil
}
