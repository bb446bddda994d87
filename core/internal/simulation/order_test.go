package simulation

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// arrival is a message that a session has got since it was last idle.
type arrival struct {
	*claim
	link    *link
	qos     mqtt.QoS
	ordered bool
}

// load is what a connection has been sent since it was last idle.
type load struct {
	wasIdle        bool
	assured, bytes int
}

func (n *load) add(p *mqtt.Publish) {
	if n.bytes += p.Size(mqtt.V5); p.QoS > 0 {
		n.assured++
	}
}

// unhindered reports whether the next message cannot have waited for the window, or in the backlog.
func (l *link) unhindered() bool {
	return l.load.wasIdle && l.load.assured < l.window && l.load.bytes < page/2 && !l.narrow
}

// checkResendOrder holds the broker to sending first what was in flight [MQTT-4.4.0-1].
func (l *link) checkResendOrder(c *claim, p *mqtt.Publish) {
	for _, d := range l.session.awaitedAgain() {
		switch {
		case p.QoS == 0 || d.claim == c:
		case d.id == p.ID:
			fail(protocol, "packet id %d of %s is still in flight from its last connection", p.ID, l.name())
		case !p.Dup || c.awaitedAgain() && d.qos == 1 && d.link == c.delivery.link && d.recorded.from < c.delivery.recorded.from:
			fail(disorder, "%v comes before the resend of packet id %d", c.message, d.id)
		}
	}
}

// checkOrder compares a message that comes for the first time with those that came before it.
func (m *model) checkOrder(l *link, c *claim, p *mqtt.Publish) {
	if c.seen {
		return
	}
	now := arrival{c, l, p.QoS, m.hasItsPlace(c, p)}
	for _, earlier := range l.session.arrivals {
		msg, ahead := c.message, earlier.message
		rivals := msg.retain && ahead.retain && ahead.topic == msg.topic
		older := rivals && ahead.fate != uncertain && msg.before(ahead.event)
		switch {
		case c.scan != nil && older && !p.Dup && !c.scan.RetainAsPublished && !slices.Contains(c.fitting, nil):
			fail(disorder, "the retained %v follows the newer %v", msg, ahead)
		case !p.Dup && earlier.link == l && earlier.straddles(now):
			fail(disorder, "%v and %v are on the wrong sides of a SUBSCRIBE", ahead, msg)
		case earlier.mayOvertake(now, l):
		case older || ahead.publisher == msg.publisher && msg.from < ahead.from:
			fail(disorder, "%v follows %v", msg, ahead)
		case rivals && c.group == nil && msg.will == nil && ahead.will == nil: // the store must agree with this order
			ahead.successors = append(ahead.successors, msg)
		}
	}
	l.session.arrivals = append(l.session.arrivals, now)
}

// hasItsPlace reports whether a message is held to an order. A retain flag leaves open which claim was used. What goes
// back to a group loses its place, as does what was too large for an earlier connection, if a crash has undone its removal.
// A cluster keeps no order in a group.
func (m *model) hasItsPlace(c *claim, p *mqtt.Publish) bool {
	revived := c.excused && c.message.large()
	return !p.Retain && !c.moved && !revived && (c.group == nil || len(m.round.ended) == 0 && !m.clustered())
}

// straddles reports whether a retained message has come ahead of one that was queued before its
// SUBSCRIBE, or behind one that was published after it.
func (a arrival) straddles(next arrival) bool {
	if a.group != nil || next.group != nil || slices.ContainsFunc(a.link.session.subscriptions, func(sub *subscription) bool { return sub.RetainAsPublished }) {
		return false
	}
	// Only an identifier tells for which SUBSCRIBE a retained message has come.
	identified := func(sub *subscription) bool { return sub != nil && sub.id != 0 && a.link.version == mqtt.V5 }
	return identified(a.scan) && next.scan == nil && next.message.to < a.scan.made.from ||
		a.scan == nil && identified(next.scan) && next.scan.made.before(a.message.event)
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

// replaced reports whether a retained message had surely been replaced by the time of an event.
func (m *model) replaced(msg *message, by *event) bool {
	return slices.ContainsFunc(m.retained, func(next *message) bool {
		return next.fate == taken && next.topic == msg.topic && next.before(by) && (msg.before(next.event) || slices.Contains(msg.successors, next))
	})
}

// contenders returns the retained messages that may have replaced msg.
func (m *model) contenders(msg *message) (later []*message) {
	for _, other := range m.retained {
		if other != msg && other.fate != void && other.topic == msg.topic && !other.before(msg.event) {
			later = append(later, other)
		}
	}
	return later
}
