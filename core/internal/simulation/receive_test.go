package simulation

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// identify returns the message in a packet, or nil if its payload is empty.
func (m *model) identify(l *link, p *mqtt.Publish) *message {
	if len(p.Payload) == 0 {
		if !slices.ContainsFunc(m.retained, func(msg *message) bool { return msg.empty && msg.topic == string(p.Topic) }) {
			fail(unexpected, "nobody has published an empty message to %s", p.Topic)
		}
		return nil
	}
	number, err := strconv.Atoi(label(p.Payload)[1:])
	if err != nil || number >= len(m.messages) {
		fail(unexpected, "nobody has published that payload")
	}
	msg := m.messages[number]
	switch left := int(p.Properties.Int(mqtt.MessageExpiry, never)); {
	case msg.topic != string(p.Topic) || !bytes.Equal(msg.payload(), p.Payload):
		fail(unexpected, "%v is garbled", msg)
	case msg.fate == void:
		fail(unexpected, "%v was refused, or repeats a QoS 2 message that was taken", msg)
	case msg.event == nil:
		fail(unexpected, "the will %v is not due", msg)
	case l.narrow && msg.large():
		fail(protocol, "%v exceeds the Maximum Packet Size of %s", msg, l.name())
	case m.now > msg.expires && !p.Dup:
		fail(unexpected, "%v has expired", msg)
	case l.version == mqtt.V5 && left != max(msg.expires-m.now, 0) && (left != never || msg.expires != never):
		fail(protocol, "%v has the wrong Message Expiry Interval", msg)
	}
	if x := msg.exchange; x != nil {
		x.winner = msg
		x.decide()
	}
	return msg
}

func (m *model) onPublish(l *link, p *mqtt.Publish) {
	s, msg := l.session, m.identify(l, p)
	switch {
	case p.Dup && !l.resumed:
		fail(protocol, "a new session is sent a duplicate")
	case p.QoS == 0:
	case l.unfinished[p.ID] != nil:
		fail(protocol, "packet id %d of %s is in flight", p.ID, l.name())
	case l.published() >= l.window:
		fail(protocol, "the window of %s, which is %d, is full", l.name(), l.window)
	case s.held[p.ID] != nil:
		m.onRepeat(l, s.held[p.ID], msg, p)
		return
	}
	d := &delivery{link: l, id: p.ID, qos: p.QoS, recorded: m.begin(nil)}
	if msg != nil {
		d.claim = m.findClaim(l, msg, p)
		l.checkResendOrder(d.claim, p)
		m.noteRivals(d.claim, l, p)
		m.checkOrder(l, d.claim, p)
		m.noteArrival(l, d.claim, p)
		d.claim.delivery, d.claim.seen = d, true
	}
	switch p.QoS {
	case 0:
		d.finish(m.begin(nil))
	case 1:
		l.unfinished[d.id] = d
		l.owe(mqtt.PUBACK, d.id, func(bool) {
			delete(l.unfinished, d.id)
			d.finish(m.begin(nil))
		})
	default:
		d.finish(m.fact())
		s.held[d.id] = d
		m.oweReceipt(l, d)
	}
	l.load.add(p)
	m.reach("a window is full", l.published() == l.window)
}

func (d *delivery) finish(e *event) {
	if d.claim != nil {
		d.claim.done = e
	}
}

// published counts what uses up the window. A PUBREL for an earlier connection's PUBLISH does not.
func (l *link) published() (n int) {
	for _, d := range l.unfinished {
		if d.qos > 0 {
			n++
		}
	}
	return n
}

// onRepeat takes a PUBLISH with an id that the client holds, and so will not pass on.
func (m *model) onRepeat(l *link, d *delivery, msg *message, p *mqtt.Publish) {
	switch {
	case p.QoS != 2 || (msg == nil) != (d.claim == nil) || msg != nil && msg != d.claim.message:
		fail(lost, "%s takes this for a duplicate, as it holds packet id %d", l.name(), d.id)
	case d.released:
		fail(unexpected, "a PUBLISH follows its PUBREL")
	case !p.Dup:
		fail(protocol, "a repeated PUBLISH lacks DUP")
	}
	m.reach("a QoS 2 PUBLISH is resent", true)
	m.oweReceipt(l, d)
}

func (m *model) oweReceipt(l *link, d *delivery) {
	d.link, l.unfinished[d.id] = l, d
	l.owe(mqtt.PUBREC, d.id, func(refused bool) {
		if d.received = true; refused {
			delete(l.unfinished, d.id)
			delete(l.session.held, d.id)
			l.session.completed[d.id] = m.begin(nil)
			d.finish(l.session.completed[d.id])
		}
	})
}

func (m *model) onPubrel(l *link, p mqtttest.Packet) {
	s := l.session
	d, last := s.held[p.ID], s.completed[p.ID]
	givenUp := s.narrowed // a message that is too large to resend is released at once
	switch {
	case strings.Contains(p.Text, "0x"):
		fail(lost, "the broker has forgotten its packet id %d for %s", p.ID, l.name())
	case d == nil && !givenUp && (last == nil || !last.doubtful), d != nil && (!d.received && !givenUp || d.released && d.link == l):
		fail(unexpected, "%s is not owed PUBREL %d", l.name(), p.ID)
	case d == nil:
		d = &delivery{id: p.ID}
	}
	if d.link != l {
		m.reach("a PUBREL is resent", true)
		d = &delivery{claim: d.claim, link: l, id: d.id}
	}
	d.received, d.released = true, true
	s.held[d.id], l.unfinished[d.id] = d, d
	l.owe(mqtt.PUBCOMP, d.id, func(bool) {
		delete(l.unfinished, d.id)
		delete(s.held, d.id)
		s.completed[d.id] = m.begin(nil)
	})
}

// findClaim returns the claim that a packet uses up. Of several, it takes the one that is most needed.
func (m *model) findClaim(l *link, msg *message, p *mqtt.Publish) *claim {
	s, claims := l.session, l.session.claims
	for _, g := range m.groups {
		claims = slices.Concat(claims, g.claims)
	}
	for _, c := range s.claims {
		if c.message == msg && c.awaitedAgain() && c.delivery.id == p.ID && !m.allows(c, l, p) {
			c.trade(func() bool { return m.allows(c, l, p) })
		}
	}
	var best *claim
	bestRank := -1
	for _, c := range claims {
		if c.message != msg || !m.allows(c, l, p) {
			continue
		}
		rank := 0
		switch resent := c.delivery != nil && c.delivery.id == p.ID && p.Dup; {
		case resent && c.awaitedAgain(): // one that was given up may have had the same id
			rank = 3
		case resent:
			rank = 2
		case c.group == nil && m.owed(s, c):
			rank = 1
		}
		if rank > bestRank || rank == bestRank && c.likelier(best, l) {
			best, bestRank = c, rank
		}
	}
	for _, c := range s.claims {
		if best == nil && c.message == msg && c.trade(func() bool { return m.allows(c, l, p) }) {
			best = c
		}
	}
	if best == nil {
		fail(unexpected, "%s should not be sent %v: not at all, not again, or not on these terms", l.name(), msg)
	}
	return best
}

// likelier breaks a tie. Of two scans, that of this connection may yet turn out to be owed. A packet with only a
// scan's identifier has RETAIN from the scan, unless the subscription keeps that flag.
func (c *claim) likelier(other *claim, l *link) bool {
	switch {
	case c.scan == nil:
		return false
	case other.scan != nil:
		return other.scan.link != l && c.scan.link == l
	}
	return l.version == mqtt.V5 && c.scan.id != 0 && !c.scan.RetainAsPublished
}

func (m *model) noteArrival(l *link, c *claim, p *mqtt.Publish) {
	msg := c.message
	m.reach("a delivery at QoS "+strconv.Itoa(int(p.QoS)), true)
	m.reach("a QoS 1 PUBLISH is resent", c.awaitedAgain())
	m.reach("an expired message is completed", m.now > msg.expires)
	m.reach("a message outlasts an outage", msg.actor.life < m.life && c.scan == nil)
	m.reach("a retained message is delivered", c.scan != nil)
	m.reach("a retained message outlasts an outage", c.scan != nil && msg.actor.life < m.life)
	m.reach("retained messages go on after a resume", c.scan != nil && c.scan.link != l && !p.Dup)
	m.reach("a will is delivered", msg.will != nil)
	m.reach("a delayed will is delivered", msg.will != nil && msg.will.delay > 0)
	m.reach("a group's message goes to a clean member", c.group != nil && !l.session.persistent)
	m.reach("a group's message goes to a persistent member", c.group != nil && l.session.persistent)
	m.reach("a group's message goes to a second member", c.group != nil && c.delivery != nil && c.delivery.link.session != l.session)
	m.reach("a group's message outlasts an outage", c.group != nil && msg.actor.life < m.life)
}
