package simulation

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// message is one PUBLISH or one will. Its payload starts with its number, unless the payload is empty.
type message struct {
	content
	*event    // the routing of the message; nil for a will that is not due
	number    int
	publisher *client
	expires   int
	status    status
	exchange  *exchange
	will      *will
	// successors are the retained messages of the same topic that some subscriber received after this one.
	successors []*message
}

// status is whether the broker has accepted a message, as far as the model knows.
type status uint8

const (
	pending status = iota
	accepted
	uncertain
	rejected // the message must reach nobody
)

func (msg *message) String() string { return fmt.Sprintf("m%d", msg.number) }

func (msg *message) payload() []byte {
	if msg.empty {
		return nil
	}
	return append([]byte(msg.String()), bytes.Repeat([]byte{' '}, msg.size)...)
}

func (msg *message) closed() bool { return msg.confirmed() }

// exchange is a QoS 2 message that a client publishes, until its PUBCOMP. Each repeated PUBLISH has a different
// payload, which shows which attempt the broker accepted. The broker must accept exactly one.
type exchange struct {
	id                 uint16
	attempts           []*message // except the repeats that are certain to be duplicates
	acceptedAttempt    *message
	node               int // the node that was sent the last attempt
	received, released bool
	// tooLargeFor lists the sessions for which the accepted attempt may have been dropped as too large.
	tooLargeFor []*session
}

// decide updates the status of each attempt from the PUBREC, and from which attempt a subscriber has received.
func (x *exchange) decide() {
	if x.received && len(x.attempts) == 1 {
		x.acceptedAttempt = x.attempts[0]
	}
	for _, msg := range x.attempts {
		switch {
		case x.acceptedAttempt == nil:
		case msg != x.acceptedAttempt:
			msg.status = rejected
		case x.received:
			msg.status = accepted
		}
	}
}

func (m *model) newMessage(c *client, what content) *message {
	msg := &message{content: what, number: len(m.messages), publisher: c, expires: never}
	m.messages = append(m.messages, msg)
	return msg
}

// route records that the broker may deliver msg from now on, and adds its candidates.
func (m *model) route(msg *message, by *client) {
	msg.event = &event{actor: actor{by, m.incarnation}, from: m.tick(), to: never}
	m.open = append(m.open, msg)
	if msg.retain {
		m.retained = append(m.retained, msg)
	}
	for s := range m.sessions {
		for _, sub := range s.subscriptions {
			m.addLiveCandidate(sub, msg)
			if msg.retain {
				m.addRetainedCandidate(sub, msg)
			}
		}
	}
	for _, g := range m.groups {
		for _, sub := range g.members { // including members whose sessions are ending
			m.addLiveCandidate(sub, msg)
		}
	}
}

// closeMessages ends the routing of the round's messages, and gives each its status.
func (m *model) closeMessages(outage bool) {
	m.open = slices.DeleteFunc(m.open, func(msg *message) bool {
		if msg.will != nil && (outage || m.now < msg.will.latest) {
			return false
		}
		m.confirm(msg.event)
		if msg.status != pending {
			return true
		}
		// The broker may have refused the message without the client reading that.
		msg.status = accepted
		if outage || m.refusing() && msg.will == nil && msg.qos > 0 {
			msg.status = uncertain
		}
		m.reach("an outage leaves a message in doubt", outage)
		if msg.exchange != nil && len(msg.exchange.attempts) > 1 {
			msg.status = uncertain
		}
		return true
	})
}

// publish sends a new message, unless that would exceed the broker's Receive Maximum.
func (m *model) publish(l *link, what content) {
	unanswered := len(l.session.exchanges)
	for _, r := range l.requests {
		if r.answer == mqtt.PUBACK {
			unanswered++
		}
	}
	if l.version == mqtt.V5 && what.qos > 0 && unanswered >= m.receiveMaximum {
		return
	}
	msg := m.newMessage(l.session.client, what)
	m.route(msg, msg.publisher)
	switch id := l.freeID(); what.qos {
	case 0:
		m.transmit(l, msg, 0, false)
	case 1:
		m.transmit(l, msg, id, false)
		l.await(mqtt.PUBACK, id, func(p mqtttest.Packet) {
			m.confirm(msg.event)
			if m.checkReason(msg, p) {
				msg.status = accepted
			}
		})
	default:
		msg.exchange = &exchange{id: id, attempts: []*message{msg}, node: l.wire.node}
		l.session.exchanges = append(l.session.exchanges, msg.exchange)
		m.transmit(l, msg, id, false)
		l.await(mqtt.PUBREC, id, func(p mqtttest.Packet) { m.onPubrec(l, msg, p) })
	}
}

func (m *model) transmit(l *link, msg *message, id uint16, dup bool) {
	p := mqtt.Publish{Topic: []byte(msg.topic), Payload: msg.payload(), QoS: msg.qos, Retain: msg.retain, ID: id, Dup: dup}
	if msg.lifetime != never && l.version == mqtt.V5 {
		msg.expires, p.Properties = m.now+msg.lifetime, mqtttest.Int(mqtt.MessageExpiry, uint32(msg.lifetime))
	}
	if msg.event != nil { // a repeat that is certain to be a duplicate is not routed
		msg.event.node = l.wire.node
	}
	m.note("%s → PUBLISH %v %v id=%d %s", l.name(), msg, msg.content, id, word(dup, "dup"))
	l.send(&p)
}

// checkReason checks the reason code of a PUBACK or PUBREC, and reports whether the broker accepted the message.
func (m *model) checkReason(msg *message, p mqtttest.Packet) bool {
	switch {
	case !strings.Contains(p.Text, "0x"):
		return true
	case !m.refusing() || !strings.HasSuffix(p.Text, "0x97") || msg.status == rejected:
		fail(protocol, "%v is refused", msg)
	}
	m.reach("a full backlog refuses a message", true)
	msg.status = rejected
	return false
}

// repeat sends the PUBLISH of an exchange again.
func (m *model) repeat(l *link, x *exchange) {
	last := x.attempts[len(x.attempts)-1]
	msg := m.newMessage(last.publisher, last.content)
	msg.exchange = x
	// The repeat is a certain duplicate only at the same node. Another node may fail before it accepts the last attempt.
	if x.received || last.status == accepted || last.status == pending && !m.refusing() && x.node == l.wire.node {
		m.reach("a QoS 2 PUBLISH is repeated", true)
		msg.status = rejected
	} else {
		m.reach("a QoS 2 PUBLISH in doubt is repeated", true)
		x.attempts, x.node = append(x.attempts, msg), l.wire.node
		m.route(msg, msg.publisher)
		x.decide()
	}
	m.transmit(l, msg, x.id, true)
	l.await(mqtt.PUBREC, x.id, func(p mqtttest.Packet) { m.onPubrec(l, msg, p) })
}

// repeatAny repeats one of the client's unreleased QoS 2 messages on its current connection.
func (m *model) repeatAny(l *link) {
	i := slices.IndexFunc(l.session.exchanges, func(x *exchange) bool { return !x.released && (x.received || !m.refusing()) })
	if i >= 0 {
		m.repeat(l, l.session.exchanges[i])
	}
}

func (m *model) repeatExchanges(l *link) {
	for _, x := range l.session.exchanges {
		if x.received {
			m.queuePubrel(l, x)
		} else {
			m.repeat(l, x)
		}
	}
}

func (m *model) onPubrec(l *link, msg *message, p mqtttest.Packet) {
	x := msg.exchange
	for _, attempt := range x.attempts {
		m.confirm(attempt.event)
	}
	if !m.checkReason(msg, p) {
		l.session.forget(x)
	} else if !x.received {
		x.received = true
		x.decide()
		m.queuePubrel(l, x)
	}
}

func (m *model) queuePubrel(l *link, x *exchange) {
	l.queueAck(mqtt.PUBREL, x.id, func(bool) {
		again := x.released
		x.released = true
		l.await(mqtt.PUBCOMP, x.id, func(p mqtttest.Packet) {
			l.session.forget(x)
			if !again && strings.HasSuffix(p.Text, "0x92") {
				fail(lost, "the broker has forgotten packet id %d of %s", x.id, l.name())
			}
		})
	})
}

func (s *session) forget(x *exchange) {
	s.exchanges = slices.DeleteFunc(s.exchanges, func(other *exchange) bool { return other == x })
}
