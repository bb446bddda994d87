package simulation

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// candidate is a possible delivery of one message to one session or group. It allows one delivery, and its resends.
type candidate struct {
	message *message
	replay  *subscription // set if the message is retained and goes to this new subscription
	group   *group

	delivery *delivery // the latest delivery
	done     *event    // set once the receiver has finished with the message
	seen     bool
	optional bool // the message may arrive, but need not

	// A packet may fit several candidates for the same message. alternatives are the session's other candidates for
	// it. fitting lists the values of replay (nil for a live delivery) that explain all packets attributed to this
	// candidate.
	alternatives []*candidate
	fitting      []*subscription

	// The remaining fields are only for a group's candidate.
	stored, moved bool
	pastReceivers []pastReceiver
}

// delivery is a PUBLISH that a client has received.
type delivery struct {
	candidate *candidate // nil for an empty payload, which does not identify its message
	link      *link
	id        uint16
	qos       mqtt.QoS
	// recorded is confirmed once the broker has had time to store that it sent the PUBLISH.
	recorded           *event
	received, released bool // set by PUBREC and by PUBREL
}

// available reports whether the message may be sent, for the first time or again.
func (c *candidate) available() bool {
	return c.done == nil && (c.delivery == nil || c.delivery.link.ended != nil)
}

// finished reports whether the candidate can be forgotten at the end of the round. A QoS 2 delivery needs its PUBREC
// first: until then the client may refuse the message, and a crash may make the broker forget the refusal.
func (c *candidate) finished() bool {
	return c.done != nil && (c.delivery.qos != 2 || c.delivery.received)
}

// needsResend reports whether the broker must resend the message with the same packet id.
func (c *candidate) needsResend() bool {
	return c.group == nil && !c.optional && c.available() && c.delivery != nil && !c.delivery.recorded.inDoubt
}

// pendingResends returns the deliveries that the broker still has to resend on the session's connection.
func (s *session) pendingResends() (awaited []*delivery) {
	for _, c := range s.candidates {
		if c.needsResend() && (s.link == nil || !s.link.smallPackets || !c.message.large()) {
			awaited = append(awaited, c.delivery)
		}
	}
	for _, d := range s.held {
		if d.link != s.link {
			awaited = append(awaited, d)
		}
	}
	return awaited
}

func (m *model) addLiveCandidate(sub *subscription, msg *message) {
	if msg.empty || !sub.possiblyDuring(msg.event) {
		return
	}
	candidates := &sub.session.candidates
	if g := sub.group; g != nil && matches(g.topics, msg.topic) {
		candidates = &g.candidates
	} else if !sub.wants(msg) {
		return
	}
	if !slices.ContainsFunc(*candidates, func(c *candidate) bool { return c.message == msg && c.replay == nil }) {
		*candidates = append(*candidates, &candidate{message: msg, group: sub.group})
	}
}

func (m *model) addRetainedCandidate(sub *subscription, msg *message) {
	if sub.mayReplay && !msg.empty && sub.wants(msg) && !m.replaced(msg, sub.made) {
		sub.session.candidates = append(sub.session.candidates, &candidate{message: msg, replay: sub})
	}
}

// allows reports whether a candidate of the session, or of one of its groups, explains a packet.
func (m *model) allows(c *candidate, l *link, p *mqtt.Publish) bool {
	return c.available() && (!c.needsResend() || p.ID == c.delivery.id && p.Dup) && m.fits(c, l, p)
}

// fits reports whether a packet's QoS, flags and subscription identifiers are possible for a candidate.
func (m *model) fits(c *candidate, l *link, p *mqtt.Publish) bool {
	msg, s := c.message, l.session
	switch {
	case c.group != nil:
		return slices.ContainsFunc(s.subscriptions, func(sub *subscription) bool {
			var t deliveryOptions
			t.add(sub, msg)
			return sub.group == c.group && !sub.left.before(msg.event) && l.between(p, t, t)
		})
	case c.replay != nil:
		var t deliveryOptions
		t.add(c.replay, msg)
		t.retain = true
		missed := t.qos == 0 && l != c.replay.link // a QoS 0 message is not queued for an offline session
		return l.between(p, t, t) && (!p.Dup || l != c.replay.link) && !m.replaced(msg, c.replay.made) &&
			(missed || !c.replay.made.before(msg.event))
	}
	least, most := s.bounds(msg)
	return l.between(p, least, most) && (p.QoS > 0 || msg.to > l.connected.from) // QoS 0 is not queued
}

// mustReceive reports whether the session must receive the message of a candidate that is not done.
func (m *model) mustReceive(s *session, c *candidate) bool {
	msg := c.message
	switch {
	case c.optional:
		return false
	case c.needsResend():
		return true
	case c.replay != nil:
		return m.mustReceiveRetained(c.replay, msg)
	case msg.status == uncertain && msg.exchange != nil && msg.exchange.received:
		// the PUBREC shows that the broker accepted one of the attempts
		return !slices.Contains(msg.exchange.tooLargeFor, s) &&
			!slices.ContainsFunc(msg.exchange.attempts, func(other *message) bool { return !m.reaches(s, other) })
	}
	return msg.status == accepted && m.reaches(s, msg)
}

func (m *model) mustReceiveRetained(sub *subscription, msg *message) bool {
	s, assured := sub.session, min(sub.QoS, msg.qos) > 0
	if !sub.mustReplay || !sub.made.confirmed() || msg.status != accepted || m.now >= msg.expires || !msg.before(sub.made) {
		return false
	}
	later := m.possibleReplacements(msg)
	if len(later) != 1 || !assured || s.link == nil {
		return len(later) == 0 && (assured || sub.link == s.link)
	}
	// If a QoS 0 message replaced msg while the session was offline, that message was not queued. The replay must
	// then send it in place of msg.
	next := later[0]
	return next.status == accepted && next.qos == 0 && !next.empty && !s.link.smallPackets && m.now < next.expires &&
		sub.wants(next) && s.link.since.before(next.event) && next.before(s.link.connected) &&
		!slices.ContainsFunc(s.arrivals, func(a arrival) bool { return a.message == next })
}

// reaches reports whether msg must reach the session, provided that the broker has accepted it.
func (m *model) reaches(s *session, msg *message) bool {
	least, _ := s.bounds(msg)
	online := s.link != nil && s.link.connected.before(msg.event)
	return least.matched && m.now < msg.expires && (least.qos > 0 || online)
}

// checkSession checks that the session has received all that it must. It runs when the broker is idle.
func (m *model) checkSession(s *session) {
	if l := s.link; l != nil && len(l.requests) > 0 {
		fail(protocol, "%s is still waiting for %v %d", l.name(), l.requests[0].answer, l.requests[0].id)
	}
	idle := s.idle()
	s.candidates = slices.DeleteFunc(s.candidates, func(c *candidate) bool {
		if idle && c.done == nil && m.mustReceive(s, c) && !c.swapWithAlternative(func() bool { return !m.mustReceive(s, c) }) {
			fail(lost, "%s has room, and has not been sent %v %s", s.client.name, c.message, word(c.replay != nil, "as a retained message"))
		}
		return c.message.closed() && (idle || c.finished())
	})
	if !idle {
		return
	}
	for id := range s.held {
		fail(lost, "%s has room, and still holds the QoS 2 packet id %d", s.client.name, id)
	}
	s.arrivals, s.link.load = nil, load{wasIdle: true}
	for _, sub := range s.subscriptions {
		sub.mayReplay = false
	}
}

// reopen allows the deliveries again that a crash can repeat, because the broker may not have stored their completion.
func (m *model) reopen(candidates []*candidate) {
	for _, c := range candidates {
		msg := c.message
		once := c.replay == nil && c.delivery != nil && c.delivery.qos == 0 && (msg.qos == 2 || c.group == nil && msg.will == nil)
		if c.done != nil && c.done.inDoubt && !once {
			c.done, c.delivery, c.optional = nil, nil, true
		}
	}
}

func (s *session) markLargeOptional() {
	for _, c := range s.candidates {
		if !c.message.large() {
			continue
		}
		c.optional = true
		if x := c.message.exchange; x != nil && !slices.Contains(x.tooLargeFor, s) {
			x.tooLargeFor = append(x.tooLargeFor, s)
		}
	}
}
