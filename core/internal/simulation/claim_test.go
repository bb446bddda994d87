package simulation

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// claim is the way of one message to one session or group. It allows one delivery.
type claim struct {
	message *message
	scan    *subscription // set if it is a retained message for a new subscription
	group   *group

	delivery *delivery // the latest
	done     *event    // the receiver has finished with it
	seen     bool
	excused  bool // it may arrive, but need not

	// A packet may fit several claims on one message. rivals are the session's others, and
	// fitting the scans, with nil for a live message, that explain all packets put down to this one.
	rivals  []*claim
	fitting []*subscription

	// The rest is for a group's.
	stored, moved bool
	keepers       []keeper
}

// delivery is a PUBLISH that a client has been sent.
type delivery struct {
	claim *claim // nil for an empty payload, which does not tell its message
	link  *link
	id    uint16
	qos   mqtt.QoS
	// recorded is confirmed once the broker has had the time to store that it was sent.
	recorded           *event
	received, released bool // by PUBREC and PUBREL
}

// available reports whether the message may be sent, for the first time or again.
func (c *claim) available() bool {
	return c.done == nil && (c.delivery == nil || c.delivery.link.ended != nil)
}

// finished reports whether the claim is done for good, once the round is over. At QoS 2 the client
// may yet refuse the message, and a crash forget that.
func (c *claim) finished() bool {
	return c.done != nil && (c.delivery.qos != 2 || c.delivery.received)
}

// awaitedAgain reports whether the message has to be resent as it was.
func (c *claim) awaitedAgain() bool {
	return c.group == nil && !c.excused && c.available() && c.delivery != nil && !c.delivery.recorded.doubtful
}

// awaitedAgain returns the deliveries that are still to be resent on the session's connection.
func (s *session) awaitedAgain() (awaited []*delivery) {
	for _, c := range s.claims {
		if c.awaitedAgain() && (s.link == nil || !s.link.narrow || !c.message.large()) {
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

func (m *model) claimLive(sub *subscription, msg *message) {
	if msg.empty || !sub.possiblyDuring(msg.event) {
		return
	}
	claims := &sub.session.claims
	if g := sub.group; g != nil && matches(g.topics, msg.topic) {
		claims = &g.claims
	} else if !sub.wants(msg) {
		return
	}
	if !slices.ContainsFunc(*claims, func(c *claim) bool { return c.message == msg && c.scan == nil }) {
		*claims = append(*claims, &claim{message: msg, group: sub.group})
	}
}

func (m *model) claimRetained(sub *subscription, msg *message) {
	if sub.scanning && !msg.empty && sub.wants(msg) && !m.replaced(msg, sub.made) {
		sub.session.claims = append(sub.session.claims, &claim{message: msg, scan: sub})
	}
}

// allows reports whether a claim of the session, or of one of its groups, explains a packet.
func (m *model) allows(c *claim, l *link, p *mqtt.Publish) bool {
	return c.available() && (!c.awaitedAgain() || p.ID == c.delivery.id && p.Dup) && m.fits(c, l, p)
}

// fits reports whether a packet has the terms of a claim.
func (m *model) fits(c *claim, l *link, p *mqtt.Publish) bool {
	msg, s := c.message, l.session
	switch {
	case c.group != nil:
		return slices.ContainsFunc(s.subscriptions, func(sub *subscription) bool {
			var t terms
			t.add(sub, msg)
			return sub.group == c.group && !sub.left.before(msg.event) && l.between(p, t, t)
		})
	case c.scan != nil:
		var t terms
		t.add(c.scan, msg)
		t.retain = true
		missed := t.qos == 0 && l != c.scan.link // it was not queued while the session was offline
		return l.between(p, t, t) && (!p.Dup || l != c.scan.link) && !m.replaced(msg, c.scan.made) && (missed || !c.scan.made.before(msg.event))
	}
	least, most := s.bounds(msg)
	return l.between(p, least, most) && (p.QoS > 0 || msg.to > l.connected.from) // QoS 0 is not queued
}

// owed reports whether the session must get the message of a claim that is not done.
func (m *model) owed(s *session, c *claim) bool {
	msg := c.message
	switch {
	case c.excused:
		return false
	case c.awaitedAgain():
		return true
	case c.scan != nil:
		return m.owedRetained(c.scan, msg)
	case msg.fate == uncertain && msg.exchange != nil && msg.exchange.received: // one of them was taken
		return !slices.Contains(msg.exchange.tooLargeFor, s) &&
			!slices.ContainsFunc(msg.exchange.attempts, func(other *message) bool { return !m.reaches(s, other) })
	}
	return msg.fate == taken && m.reaches(s, msg)
}

func (m *model) owedRetained(sub *subscription, msg *message) bool {
	s, assured := sub.session, min(sub.QoS, msg.qos) > 0
	if !sub.scanOwed || !sub.made.confirmed() || msg.fate != taken || m.now >= msg.expires || !msg.before(sub.made) {
		return false
	}
	later := m.contenders(msg)
	if len(later) != 1 || !assured || s.link == nil {
		return len(later) == 0 && (assured || sub.link == s.link)
	}
	// A value that replaces it while the session is offline is not queued at QoS 0, and so has to
	// come in its place.
	next := later[0]
	return next.fate == taken && next.qos == 0 && !next.empty && !s.link.narrow && m.now < next.expires && sub.wants(next) &&
		s.link.since.before(next.event) && next.before(s.link.connected) &&
		!slices.ContainsFunc(s.arrivals, func(a arrival) bool { return a.message == next })
}

// reaches reports whether msg, if the broker has taken it, must reach the session.
func (m *model) reaches(s *session, msg *message) bool {
	least, _ := s.bounds(msg)
	online := s.link != nil && s.link.connected.before(msg.event)
	return least.matched && m.now < msg.expires && (least.qos > 0 || online)
}

// checkSession runs when the broker is at rest.
func (m *model) checkSession(s *session) {
	if l := s.link; l != nil && len(l.requests) > 0 {
		fail(protocol, "%s is still waiting for %v %d", l.name(), l.requests[0].answer, l.requests[0].id)
	}
	idle := s.idle()
	s.claims = slices.DeleteFunc(s.claims, func(c *claim) bool {
		if idle && c.done == nil && m.owed(s, c) && !c.trade(func() bool { return !m.owed(s, c) }) {
			fail(lost, "%s has room, and has not been sent %v %s", s.client.name, c.message, word(c.scan != nil, "as a retained message"))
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
		sub.scanning = false
	}
}

// reopen allows again what a crash can repeat, as the broker may not have stored that it is done.
func (m *model) reopen(claims []*claim) {
	for _, c := range claims {
		msg := c.message
		once := c.scan == nil && c.delivery != nil && c.delivery.qos == 0 && (msg.qos == 2 || c.group == nil && msg.will == nil)
		if c.done != nil && c.done.doubtful && !once {
			c.done, c.delivery, c.excused = nil, nil, true
		}
	}
}

func (s *session) excuseLarge() {
	for _, c := range s.claims {
		if !c.message.large() {
			continue
		}
		c.excused = true
		if x := c.message.exchange; x != nil && !slices.Contains(x.tooLargeFor, s) {
			x.tooLargeFor = append(x.tooLargeFor, s)
		}
	}
}
