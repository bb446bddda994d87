package simulation

import (
	"math"
	"strings"
)

// never is a moment, or a second on the clock, that does not come.
const never = math.MaxInt32

// event is something that takes effect between two moments. Until it is confirmed, the second is
// never. A nil event has not been asked for.
type event struct {
	actor    actor
	from, to int
	doubtful bool // the broker went down first, so it may not have happened
}

// actor is a client during one life of the broker, which handles all its packets in order.
type actor struct {
	client *client
	life   int
}

// before reports whether e is certain to precede other.
func (e *event) before(other *event) bool {
	if e == nil || other == nil {
		return e != nil
	}
	return e.to < other.from || e.actor.client != nil && e.actor == other.actor && e.from < other.from
}

func (e *event) confirmed() bool { return e != nil && e.to != never }

func (m *model) moment() int {
	m.moments++
	return m.moments
}

// begin starts an event that the end of the round confirms, if nothing does earlier. c is nil
// for one of the broker's own.
func (m *model) begin(c *client) *event {
	e := &event{actor: actor{c, m.life}, from: m.moment(), to: never}
	m.round.events = append(m.round.events, e)
	return e
}

// fact returns an event that no crash can undo.
func (m *model) fact() *event { return &event{from: m.moment(), to: m.moment()} }

func (m *model) confirm(e *event) {
	if !e.confirmed() {
		e.to = m.moment()
	}
}

// matches is section 4.7 of the specification.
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
