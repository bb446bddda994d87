package simulation

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// identify finds and checks the message that a packet carries. It returns nil if the payload is empty.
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
	case msg.status == rejected:
		fail(unexpected, "%v was refused, or repeats a QoS 2 message that was taken", msg)
	case msg.event == nil:
		fail(unexpected, "the will %v is not due", msg)
	case l.smallPackets && msg.large():
		fail(protocol, "%v exceeds the Maximum Packet Size of %s", msg, l.name())
	case m.now > msg.expires && !p.Dup:
		fail(unexpected, "%v has expired", msg)
	case l.version == mqtt.V5 && left != max(msg.expires-m.now, 0) && (left != never || msg.expires != never):
		fail(protocol, "%v has the wrong Message Expiry Interval", msg)
	}
	if x := msg.exchange; x != nil {
		x.acceptedAttempt = msg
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
		fail(protocol, "packet id %d of %s is inflight", p.ID, l.name())
	case l.published() >= l.window:
		fail(protocol, "the window of %s, which is %d, is full", l.name(), l.window)
	case s.held[p.ID] != nil:
		m.onRepeat(l, s.held[p.ID], msg, p)
		return
	}
	d := &delivery{link: l, id: p.ID, qos: p.QoS, recorded: m.begin(nil)}
	if msg != nil {
		d.candidate = m.findCandidate(l, msg, p)
		l.checkResendOrder(d.candidate, p)
		m.noteAlternatives(d.candidate, l, p)
		m.checkOrder(l, d.candidate, p)
		m.noteArrival(l, d.candidate, p)
		d.candidate.delivery, d.candidate.seen = d, true
	}
	switch p.QoS {
	case 0:
		d.finish(m.begin(nil))
	case 1:
		l.unfinished[d.id] = d
		l.queueAck(mqtt.PUBACK, d.id, func(bool) {
			delete(l.unfinished, d.id)
			d.finish(m.begin(nil))
		})
	default:
		d.finish(m.certainEvent())
		s.held[d.id] = d
		m.queuePubrec(l, d)
	}
	l.load.add(p)
	m.reach("a window is full", l.published() == l.window)
}

func (d *delivery) finish(e *event) {
	if d.candidate != nil {
		d.candidate.done = e
	}
}

// published counts the deliveries that occupy the window. A PUBREL for an earlier connection's PUBLISH does not.
func (l *link) published() (n int) {
	for _, d := range l.unfinished {
		if d.qos > 0 {
			n++
		}
	}
	return n
}

// onRepeat handles a PUBLISH whose packet id the client still holds. A real client would discard it as a duplicate.
func (m *model) onRepeat(l *link, d *delivery, msg *message, p *mqtt.Publish) {
	switch {
	case p.QoS != 2 || (msg == nil) != (d.candidate == nil) || msg != nil && msg != d.candidate.message:
		fail(lost, "%s takes this for a duplicate, as it holds packet id %d", l.name(), d.id)
	case d.released:
		fail(unexpected, "a PUBLISH follows its PUBREL")
	case !p.Dup:
		fail(protocol, "a repeated PUBLISH lacks DUP")
	}
	m.reach("a QoS 2 PUBLISH is resent", true)
	m.queuePubrec(l, d)
}

func (m *model) queuePubrec(l *link, d *delivery) {
	d.link, l.unfinished[d.id] = l, d
	l.queueAck(mqtt.PUBREC, d.id, func(refused bool) {
		d.received = true
		if refused {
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
	mayBeDropped := s.hadSmallPackets // the broker sends PUBREL at once for a message too large to resend
	switch {
	case strings.Contains(p.Text, "0x"):
		fail(lost, "the broker has forgotten its packet id %d for %s", p.ID, l.name())
	case d == nil && !mayBeDropped && (last == nil || !last.inDoubt), d != nil && (!d.received && !mayBeDropped || d.released && d.link == l):
		fail(unexpected, "%s is not owed PUBREL %d", l.name(), p.ID)
	case d == nil:
		d = &delivery{id: p.ID}
	}
	if d.link != l {
		m.reach("a PUBREL is resent", true)
		d = &delivery{candidate: d.candidate, link: l, id: d.id}
	}
	d.received, d.released = true, true
	s.held[d.id], l.unfinished[d.id] = d, d
	l.queueAck(mqtt.PUBCOMP, d.id, func(bool) {
		delete(l.unfinished, d.id)
		delete(s.held, d.id)
		s.completed[d.id] = m.begin(nil)
	})
}

// findCandidate returns the candidate that a packet belongs to. Of several, it prefers a resend, and then a delivery
// that is required.
func (m *model) findCandidate(l *link, msg *message, p *mqtt.Publish) *candidate {
	s, candidates := l.session, l.session.candidates
	for _, g := range m.groups {
		candidates = slices.Concat(candidates, g.candidates)
	}
	for _, c := range s.candidates {
		if c.message == msg && c.needsResend() && c.delivery.id == p.ID && !m.allows(c, l, p) {
			c.swapWithAlternative(func() bool { return m.allows(c, l, p) })
		}
	}
	var best *candidate
	bestRank := -1
	for _, c := range candidates {
		if c.message != msg || !m.allows(c, l, p) {
			continue
		}
		rank := 0
		switch resent := c.delivery != nil && c.delivery.id == p.ID && p.Dup; {
		case resent && c.needsResend(): // a delivery that was dropped may have had the same packet id
			rank = 3
		case resent:
			rank = 2
		case c.group == nil && m.mustReceive(s, c):
			rank = 1
		}
		if rank > bestRank || rank == bestRank && c.likelier(best, l) {
			best, bestRank = c, rank
		}
	}
	for _, c := range s.candidates {
		if best == nil && c.message == msg && c.swapWithAlternative(func() bool { return m.allows(c, l, p) }) {
			best = c
		}
	}
	if best == nil {
		fail(unexpected, "%s should not be sent %v: not at all, not again, or not with these options", l.name(), msg)
	}
	return best
}

// likelier breaks a tie between two candidates. Of two replays it prefers that of the current connection, which may
// later turn out to be required. It prefers a replay to a live delivery if the packet has the replay's subscription
// identifier, unless the subscription has Retain As Published: only then could a live delivery have RETAIN set.
func (c *candidate) likelier(other *candidate, l *link) bool {
	switch {
	case c.replay == nil:
		return false
	case other.replay != nil:
		return other.replay.link != l && c.replay.link == l
	}
	return l.version == mqtt.V5 && c.replay.id != 0 && !c.replay.RetainAsPublished
}

func (m *model) noteArrival(l *link, c *candidate, p *mqtt.Publish) {
	msg := c.message
	m.reach("a delivery at QoS "+strconv.Itoa(int(p.QoS)), true)
	m.reach("a QoS 1 PUBLISH is resent", c.needsResend())
	m.reach("an expired message is completed", m.now > msg.expires)
	m.reach("a message outlasts an outage", msg.actor.incarnation < m.incarnation && c.replay == nil)
	m.reach("a retained message is delivered", c.replay != nil)
	m.reach("a retained message outlasts an outage", c.replay != nil && msg.actor.incarnation < m.incarnation)
	m.reach("retained messages go on after a resume", c.replay != nil && c.replay.link != l && !p.Dup)
	m.reach("a will is delivered", msg.will != nil)
	m.reach("a delayed will is delivered", msg.will != nil && msg.will.delay > 0)
	m.reach("a group's message goes to a clean member", c.group != nil && !l.session.persistent)
	m.reach("a group's message goes to a persistent member", c.group != nil && l.session.persistent)
	m.reach("a group's message goes to a second member", c.group != nil && c.delivery != nil && c.delivery.link.session != l.session)
	m.reach("a group's message outlasts an outage", c.group != nil && msg.actor.incarnation < m.incarnation)
}
