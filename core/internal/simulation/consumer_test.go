package simulation

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// consumer is the model of a durable consumer. Its backlog never fills up.
type consumer struct {
	consumerOptions
	// declared is the subscription of its filter. It is nil until the first session.
	declared *event
	session  *consumerSession // nil while it has none
	// receipts has each stored message that it has been given, by the message's id.
	receipts     map[uint64]*receipt
	received     []*message // those that a payload identifies, in the order of their first delivery
	lastPosition uint64
}

// consumerOptions are the same throughout a history.
type consumerOptions struct {
	filter    string
	storeQoS0 bool
}

// consumed is a PUBLISH that a consumer has been given, with the facts from its envelope.
type consumed struct {
	mqtt.Publish
	id, position uint64
}

// receipt is the latest delivery of a stored message.
type receipt struct {
	consumed
	message *message // nil for an empty payload
	// done is the acknowledgement, or the parking if parked is set. retried is the last retry of a parked message.
	done, retried *event
	parked        bool
}

// stores reports whether the consumer's backlog takes a message.
func (c *consumer) stores(msg *message) bool {
	return matches(c.filter, msg.topic) && (msg.qos > 0 || msg.retain || c.storeQoS0)
}

func (m *model) onConsumed(p consumed) {
	c, s := m.consumer, m.consumer.session
	m.note("the consumer ← %s %s position=%d id=%d %s", p.Topic, label(p.Payload), p.position, p.ID, word(p.Dup, "dup"))
	msg := m.identify(&link{version: mqtt.V5}, &p.Publish)
	switch {
	case !matches(c.filter, string(p.Topic)) || msg != nil && c.stores(msg) != (p.QoS > 0):
		fail(unexpected, "the consumer should not be given %v at QoS %d", msg, p.QoS)
	case p.QoS == 0:
		return
	case p.position <= s.lastPosition:
		fail(disorder, "the consumer's position %d follows %d", p.position, s.lastPosition)
	case len(s.inflight) >= s.window:
		fail(protocol, "the consumer's window, which is %d, is full", s.window)
	}
	if before := c.receipts[p.id]; before == nil {
		m.checkFirstReceipt(p, msg)
	} else {
		m.checkLaterReceipt(p, msg, before)
	}
	c.receipts[p.id] = &receipt{consumed: p, message: msg}
	s.inflight = append(s.inflight, c.receipts[p.id])
	s.lastPosition, c.lastPosition = p.position, max(c.lastPosition, p.position)
}

func (m *model) checkFirstReceipt(p consumed, msg *message) {
	c := m.consumer
	if p.position <= c.lastPosition {
		fail(disorder, "%v is new to the consumer, which has passed its position %d", msg, p.position)
	}
	if msg == nil {
		return
	}
	for _, earlier := range c.received {
		if earlier == msg {
			fail(unexpected, "the consumer's backlog has %v under two ids", msg)
		}
		if msg.actor.client != nil && msg.actor == earlier.actor && msg.before(earlier.event) {
			fail(disorder, "the consumer is given %v after %v", msg, earlier)
		}
	}
	c.received = append(c.received, msg)
	m.reach("a consumer is given a stored QoS 0 message", msg.qos == 0)
	m.reach("a consumer's message outlasts an outage", msg.will == nil && msg.actor.incarnation < m.incarnation)
}

// checkLaterReceipt checks a message that comes again: from its old place in the backlog, or from a new one after a retry.
func (m *model) checkLaterReceipt(p consumed, msg *message, before *receipt) {
	switch {
	case msg != before.message:
		fail(protocol, "%v has the id of %v", msg, before.message)
	case p.position != before.position && (before.retried == nil || p.position <= m.consumer.lastPosition):
		fail(unexpected, "%v has moved from position %d to %d", msg, before.position, p.position)
	case p.position != before.position:
		m.reach("a parked message is retried", true)
		m.reach("a parked message outlasts an outage", before.done.actor.incarnation < m.incarnation)
	case before.done != nil && !before.done.inDoubt:
		fail(unexpected, "the consumer is done with %v", msg)
	case p.ID != before.ID || !p.Dup:
		fail(protocol, "%v comes again with another packet id, or without DUP", msg)
	default:
		m.reach("a consumer is given a message again", true)
		m.reach("an outage undoes a consumer's acknowledgement or parking", before.done != nil)
	}
}

// checkConsumer checks that a consumer with room in its window has been given all that it must. It runs when the broker is idle.
func (m *model) checkConsumer() {
	c := m.consumer
	if c == nil || c.session == nil || len(c.session.inflight) >= c.session.window || c.declared.inDoubt {
		return
	}
	for _, msg := range m.messages {
		if msg.status == accepted && !msg.empty && m.now < msg.expires && c.stores(msg) && c.declared.before(msg.event) &&
			!slices.Contains(c.received, msg) {
			fail(lost, "the consumer has room, and has not been given %v", msg)
		}
	}
	for _, r := range c.receipts {
		owed := r.done == nil && !slices.Contains(c.session.inflight, r) || r.retried != nil && !r.retried.inDoubt
		if owed && (r.message == nil || m.now < r.message.expires) {
			fail(lost, "the consumer has room, and has not been given %v again", r.message)
		}
	}
}
