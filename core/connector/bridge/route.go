package bridge

import (
	"errors"
	"slices"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/topicfilter"
)

// Direction says which way a route's messages go.
type Direction uint8

// The directions of a route.
const (
	// Out sends this broker's messages to the other broker, and In brings that broker's messages here.
	Out Direction = 1 << iota
	In
	Both = Out | In
)

// Route selects messages that cross a bridge. It matches LocalPrefix+Filter at this broker, and RemotePrefix+Filter at the other.
// A message's topic loses one prefix and gets the other.
type Route struct {
	Direction                 Direction
	Filter                    string
	LocalPrefix, RemotePrefix string
	// QoS is the highest with which a message crosses.
	QoS mqtt.QoS
}

// Check returns a [*core.SettingError] that names the first wrong field, or nil.
func (r *Route) Check() error {
	switch {
	case r.Direction == 0 || r.Direction > Both:
		return wrong("Direction", "must be out, in or both")
	case r.QoS > 2:
		return wrong("QoS", "must be 0, 1 or 2")
	case r.Filter == "" && (r.LocalPrefix == "" || r.RemotePrefix == ""):
		return wrong("Filter", "must be given, unless both prefixes are whole topics")
	case r.Filter != "" && mqtt.CheckFilter(r.Filter) != nil:
		return wrong("Filter", "%s", problem(mqtt.CheckFilter(r.Filter)))
	}
	for _, side := range []struct{ field, prefix string }{{"LocalPrefix", r.LocalPrefix}, {"RemotePrefix", r.RemotePrefix}} {
		switch _, _, shared := mqtt.SplitShared(side.prefix + r.Filter); {
		case shared:
			return wrong("Filter", "must not be a shared subscription")
		case side.prefix != "" && mqtt.CheckTopic(side.prefix) != nil:
			return wrong(side.field, "%s", problem(mqtt.CheckTopic(side.prefix)))
		case mqtt.CheckFilter(side.prefix+r.Filter) != nil:
			return wrong(side.field, `must end with "/", since the filter begins with a wildcard`)
		}
	}
	return nil
}

// problem returns the text of an error of package mqtt, without its reason code.
func problem(err error) string {
	if violation, ok := errors.AsType[*mqtt.Error](err); ok {
		return violation.Detail
	}
	return err.Error()
}

// mapping is one direction of a route.
type mapping struct {
	// filter is the whole filter at the broker that the messages come from.
	filter         string
	remove, prefix string
	qos            mqtt.QoS
}

type mappings []mapping

// mappingsFor returns the mappings of the routes that go in one direction.
func mappingsFor(routes []Route, direction Direction) (list mappings) {
	for _, r := range routes {
		from, to := r.LocalPrefix, r.RemotePrefix
		if direction == In {
			from, to = to, from
		}
		if r.Direction&direction != 0 {
			list = append(list, mapping{from + r.Filter, from, to, r.QoS})
		}
	}
	return list
}

// apply appends the topic that a message has on the other side of the first mapping that matches it, and returns that mapping's
// QoS. It reports false if none matches.
func (list mappings) apply(dst []byte, topic string) (_ []byte, _ mqtt.QoS, matched bool) {
	for i := range list {
		m := &list[i]
		rest, hasPrefix := strings.CutPrefix(topic, m.remove)
		if !hasPrefix {
			continue
		}
		// dst serves as scratch space for the match.
		if scratch, matches := topicfilter.Intersect(dst, m.filter, topic); matches {
			return append(append(scratch[:len(dst)], m.prefix...), rest...), m.qos, true
		}
	}
	return dst, 0, false
}

// filters returns each filter once, in order.
func (list mappings) filters() (filters []string) {
	for _, m := range list {
		if !slices.Contains(filters, m.filter) {
			filters = append(filters, m.filter)
		}
	}
	return filters
}

// qosOf returns the QoS of the first mapping with a filter.
func (list mappings) qosOf(filter string) mqtt.QoS {
	return list[slices.IndexFunc(list, func(m mapping) bool { return m.filter == filter })].qos
}
