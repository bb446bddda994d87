package simulation

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// message is one PUBLISH, or a will. Its payload starts with its number, unless it is empty.
type message struct {
	content
	*event    // its routing; nil for a will that is not due
	number    int
	publisher *client
	expires   int
	fate      fate
	exchange  *exchange
	will      *will
	// successors are retained messages of its topic that a subscriber has got after it.
	successors []*message
}

type fate uint8

const (
	pending fate = iota
	taken
	uncertain
	void // it must reach nobody
)

func (msg *message) String() string { return fmt.Sprintf("m%d", msg.number) }

func (msg *message) payload() []byte {
	if msg.empty {
		return nil
	}
	return append([]byte(msg.String()), bytes.Repeat([]byte{' '}, msg.size)...)
}

func (msg *message) closed() bool { return msg.confirmed() }

// exchange is a QoS 2 message of a client, until its PUBCOMP. A repeated PUBLISH has a payload of
// its own, which shows which one the broker has taken: it must take exactly one.
type exchange struct {
	id                 uint16
	attempts           []*message // without those that are void from the start
	winner             *message
	node               int // that has been sent the last of the attempts
	received, released bool
	// tooLargeFor has the sessions for which the winner may have been dropped, whichever it is.
	tooLargeFor []*session
}

// decide draws the conclusions from a PUBREC, and from what has arrived.
func (x *exchange) decide() {
	if x.received && len(x.attempts) == 1 {
		x.winner = x.attempts[0]
	}
	for _, msg := range x.attempts {
		switch {
		case x.winner == nil:
		case msg != x.winner:
			msg.fate = void
		case x.received:
			msg.fate = taken
		}
	}
}

func (m *model) newMessage(c *client, what content) *message {
	msg := &message{content: what, number: len(m.messages), publisher: c, expires: never}
	m.messages = append(m.messages, msg)
	return msg
}

// route notes that from now on the broker may pass msg on.
func (m *model) route(msg *message, by *client) {
	msg.event = &event{actor: actor{by, m.life}, from: m.moment(), to: never}
	if m.open = append(m.open, msg); msg.retain {
		m.retained = append(m.retained, msg)
	}
	for s := range m.sessions {
		for _, sub := range s.subscriptions {
			if m.claimLive(sub, msg); msg.retain {
				m.claimRetained(sub, msg)
			}
		}
	}
	for _, g := range m.groups {
		for _, sub := range g.members { // also those whose sessions are ending
			m.claimLive(sub, msg)
		}
	}
}

// closeMessages ends the routing of the messages of a round.
func (m *model) closeMessages(outage bool) {
	m.open = slices.DeleteFunc(m.open, func(msg *message) bool {
		if msg.will != nil && (outage || m.now < msg.will.latest) {
			return false
		}
		if m.confirm(msg.event); msg.fate != pending {
			return true
		}
		// A refusal may have gone unread.
		if msg.fate = taken; outage || m.refusing() && msg.will == nil && msg.qos > 0 {
			msg.fate = uncertain
		}
		m.reach("an outage leaves a message in doubt", outage)
		if msg.exchange != nil && len(msg.exchange.attempts) > 1 {
			msg.fate = uncertain
		}
		return true
	})
}

// publish sends a new message, if the broker's Receive Maximum allows.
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
			if m.confirm(msg.event); m.accepted(msg, p) {
				msg.fate = taken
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
	m.note("%s → PUBLISH %v %v id=%d %s", l.name(), msg, msg.content, id, word(dup, "dup"))
	l.send(&p)
}

// accepted reads the reason in a PUBACK or PUBREC.
func (m *model) accepted(msg *message, p mqtttest.Packet) bool {
	switch {
	case !strings.Contains(p.Text, "0x"):
		return true
	case !m.refusing() || !strings.HasSuffix(p.Text, "0x97") || msg.fate == void:
		fail(protocol, "%v is refused", msg)
	}
	m.reach("a full backlog refuses a message", true)
	msg.fate = void
	return false
}

// repeat sends the PUBLISH of an exchange again.
func (m *model) repeat(l *link, x *exchange) {
	last := x.attempts[len(x.attempts)-1]
	msg := m.newMessage(last.publisher, last.content)
	msg.exchange = x
	// Another node may fail before it has taken the last attempt, and this one outlive it.
	if x.received || last.fate == taken || last.fate == pending && !m.refusing() && x.node == l.wire.node {
		m.reach("a QoS 2 PUBLISH is repeated", true)
		msg.fate = void
	} else {
		m.reach("a QoS 2 PUBLISH in doubt is repeated", true)
		x.attempts, x.node = append(x.attempts, msg), l.wire.node
		m.route(msg, msg.publisher)
		x.decide()
	}
	m.transmit(l, msg, x.id, true)
	l.await(mqtt.PUBREC, x.id, func(p mqtttest.Packet) { m.onPubrec(l, msg, p) })
}

// repeatAny repeats a PUBLISH on the connection that has sent it.
func (m *model) repeatAny(l *link) {
	i := slices.IndexFunc(l.session.exchanges, func(x *exchange) bool { return !x.released && (x.received || !m.refusing()) })
	if i >= 0 {
		m.repeat(l, l.session.exchanges[i])
	}
}

func (m *model) repeatExchanges(l *link) {
	for _, x := range l.session.exchanges {
		if x.received {
			m.oweRelease(l, x)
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
	if !m.accepted(msg, p) {
		l.session.forget(x)
	} else if !x.received {
		x.received = true
		x.decide()
		m.oweRelease(l, x)
	}
}

func (m *model) oweRelease(l *link, x *exchange) {
	l.owe(mqtt.PUBREL, x.id, func(bool) {
		again := x.released
		x.released = true
		l.await(mqtt.PUBCOMP, x.id, func(p mqtttest.Packet) {
			if l.session.forget(x); !again && strings.HasSuffix(p.Text, "0x92") {
				fail(lost, "the broker has forgotten packet id %d of %s", x.id, l.name())
			}
		})
	})
}

func (s *session) forget(x *exchange) {
	s.exchanges = slices.DeleteFunc(s.exchanges, func(other *exchange) bool { return other == x })
}
