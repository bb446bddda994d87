package simulation

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// arrival is a message that a session has received since it was last idle.
type arrival struct {
	*candidate
	link    *link
	qos     mqtt.QoS
	ordered bool
}

// load counts what a connection has been sent since its session was last idle.
type load struct {
	wasIdle        bool
	assured, bytes int
}

func (n *load) add(p *mqtt.Publish) {
	n.bytes += p.Size(mqtt.V5)
	if p.QoS > 0 {
		n.assured++
	}
}

// unhindered reports whether the next message certainly did not wait, either for the window or in the backlog.
func (l *link) unhindered() bool {
	return l.load.wasIdle && l.load.assured < l.window && l.load.bytes < page/2 && !l.smallPackets
}

// checkResendOrder checks that the broker resends the inflight messages before it sends others [MQTT-4.4.0-1].
func (l *link) checkResendOrder(c *candidate, p *mqtt.Publish) {
	for _, d := range l.session.pendingResends() {
		switch {
		case p.QoS == 0 || d.candidate == c:
		case d.id == p.ID:
			fail(protocol, "packet id %d of %s is still inflight from its last connection", p.ID, l.name())
		case !p.Dup || c.needsResend() && d.qos == 1 && d.link == c.delivery.link && d.recorded.from < c.delivery.recorded.from:
			fail(disorder, "%v comes before the resend of packet id %d", c.message, d.id)
		}
	}
}

// checkOrder checks a message that arrives for the first time against the messages that arrived before it.
func (m *model) checkOrder(l *link, c *candidate, p *mqtt.Publish) {
	if c.seen {
		return
	}
	now := arrival{c, l, p.QoS, m.isOrdered(c, p)}
	for _, earlier := range l.session.arrivals {
		msg, ahead := c.message, earlier.message
		bothRetained := msg.retain && ahead.retain && ahead.topic == msg.topic
		older := bothRetained && ahead.status != uncertain && msg.before(ahead.event)
		switch {
		case c.replay != nil && older && !p.Dup && !c.replay.RetainAsPublished && !slices.Contains(c.fitting, nil):
			fail(disorder, "the retained %v follows the newer %v", msg, ahead)
		case !p.Dup && earlier.link == l && earlier.crossesSubscribe(now):
			fail(disorder, "%v and %v are on the wrong sides of a SUBSCRIBE", ahead, msg)
		case earlier.mayOvertake(now, l):
		case older || ahead.publisher == msg.publisher && msg.from < ahead.from:
			fail(disorder, "%v follows %v", msg, ahead)
		case bothRetained && c.group == nil && msg.will == nil && ahead.will == nil:
			// The broker's choice of retained message must agree with this order.
			ahead.successors = append(ahead.successors, msg)
		}
	}
	l.session.arrivals = append(l.session.arrivals, now)
}

// isOrdered reports whether the model checks the order of a message. It does not in these cases:
//
//   - The packet has RETAIN set, so it is unclear which candidate it belongs to.
//   - The message may have gone back to its group.
//   - The message was too large for an earlier connection, and a crash undid its removal.
//   - The message is a group's, in a cluster, which keeps no order within a group.
func (m *model) isOrdered(c *candidate, p *mqtt.Publish) bool {
	revived := c.optional && c.message.large()
	return !p.Retain && !c.moved && !revived && (c.group == nil || len(m.round.ended) == 0 && !m.clustered())
}

// crossesSubscribe reports whether a retained message arrived before a message that was queued before its SUBSCRIBE,
// or after a message that was published after its SUBSCRIBE.
func (a arrival) crossesSubscribe(next arrival) bool {
	if a.group != nil || next.group != nil || slices.ContainsFunc(a.link.session.subscriptions, func(sub *subscription) bool { return sub.RetainAsPublished }) {
		return false
	}
	// Only a subscription identifier shows which SUBSCRIBE a retained message was sent for.
	identified := func(sub *subscription) bool { return sub != nil && sub.id != 0 && a.link.version == mqtt.V5 }
	return identified(a.replay) && next.replay == nil && next.message.to < a.replay.made.from ||
		a.replay == nil && identified(next.replay) && next.replay.made.before(a.message.event)
}

func (a arrival) mayOvertake(other arrival, l *link) bool {
	switch {
	case !a.ordered || !other.ordered || a.group != other.group:
		return true
	case a.group != nil:
		return a.message.qos == 0 && other.message.qos > 0
	}
	return a.qos == 0 && other.qos > 0 && !l.unhindered()
}

// replaced reports whether a retained message had certainly been replaced before an event.
func (m *model) replaced(msg *message, by *event) bool {
	return slices.ContainsFunc(m.retained, func(next *message) bool {
		return next.status == accepted && next.topic == msg.topic && next.before(by) &&
			(msg.before(next.event) || slices.Contains(msg.successors, next))
	})
}

// possibleReplacements returns the retained messages that may have replaced msg.
func (m *model) possibleReplacements(msg *message) (later []*message) {
	for _, other := range m.retained {
		if other != msg && other.status != rejected && other.topic == msg.topic && !other.before(msg.event) {
			later = append(later, other)
		}
	}
	return later
}
