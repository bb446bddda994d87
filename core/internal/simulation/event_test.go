package simulation

import (
	"math"
	"strings"
)

// never is later than any logical time and any second on the fake clock.
const never = math.MaxInt32

// event is something that takes effect between the logical times from and to. Until the event is confirmed, to is
// never. A nil event has not been started.
type event struct {
	actor    actor
	from, to int
	inDoubt  bool // the broker went down before confirming it, so it may not have happened
	node     int  // the node that was sent the packet; it is set only for a SUBSCRIBE or a PUBLISH
}

// actor is a client during one incarnation of the broker. The broker handles the packets of one actor in order.
type actor struct {
	client      *client
	incarnation int
}

// before reports whether e is certain to precede other.
func (e *event) before(other *event) bool {
	if e == nil || other == nil {
		return e != nil
	}
	return e.to < other.from || e.actor.client != nil && e.actor == other.actor && e.from < other.from
}

func (e *event) confirmed() bool { return e != nil && e.to != never }

// tick advances the logical time, and returns it.
func (m *model) tick() int {
	m.logicalTime++
	return m.logicalTime
}

// begin starts an event. The end of the round confirms it, unless something does so earlier. c is nil for an event
// that the broker itself causes.
func (m *model) begin(c *client) *event {
	e := &event{actor: actor{c, m.incarnation}, from: m.tick(), to: never}
	m.round.events = append(m.round.events, e)
	return e
}

// certainEvent returns an event that is already confirmed, so that no crash can undo it.
func (m *model) certainEvent() *event { return &event{from: m.tick(), to: m.tick()} }

func (m *model) confirm(e *event) {
	if !e.confirmed() {
		e.to = m.tick()
	}
}

// matches reports whether a topic filter matches a topic name, by section 4.7 of the MQTT specification.
func matches(filter, topic string) bool {
	if topic[0] == '$' && filter[0] != '$' {
		return false
	}
	for {
		want, filterRest, filterGoesOn := strings.Cut(filter, "/")
		level, topicRest, topicGoesOn := strings.Cut(topic, "/")
		switch {
		case want == "#":
			return true
		case want != "+" && want != level:
			return false
		case !filterGoesOn || !topicGoesOn:
			return filterGoesOn == topicGoesOn || filterRest == "#"
		}
		filter, topic = filterRest, topicRest
	}
}
