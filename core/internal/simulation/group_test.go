package simulation

import (
	"slices"
	"strings"
)

// group is a shared subscription group. One value covers every time that the broker creates and deletes the group.
type group struct {
	filter, topics string
	members        []*subscription
	candidates     []*candidate
}

// pastReceiver is a session that may have been sent a group's message on a connection that has ended.
type pastReceiver struct {
	*session
	atQoS2 bool // a QoS 2 message never goes back to the group
}

// group returns the group of a topic filter, or nil if the filter is not a shared subscription.
func (m *model) group(filter string) *group {
	parts := strings.SplitN(filter, "/", 3)
	if parts[0] != "$share" {
		return nil
	}
	if i := slices.IndexFunc(m.groups, func(g *group) bool { return g.filter == filter }); i >= 0 {
		return m.groups[i]
	}
	g := &group{filter: filter, topics: parts[2]}
	m.groups = append(m.groups, g)
	return g
}

// hasMember reports whether the group has a confirmed member that is not leaving and satisfies match.
func (g *group) hasMember(match func(*subscription) bool) bool {
	return slices.ContainsFunc(g.members, func(sub *subscription) bool { return sub.made.confirmed() && sub.leaving == nil && match(sub) })
}

func (m *model) markGroupOptional(g *group, links []*link, unseen bool) {
	for _, c := range g.candidates {
		msg := c.message
		// Unless some member stays for the whole round, the broker may have deleted the group and its messages.
		c.optional = c.optional || !g.hasMember(func(sub *subscription) bool {
			return sub.made.before(msg.event) || msg.from < m.round.start && sub.made.to < m.round.start
		})
		c.stored = c.stored || g.hasMember(func(sub *subscription) bool { return sub.session.persistent && sub.made.before(msg.event) })
		if d := c.delivery; d != nil && slices.Contains(m.round.ended, d.link) {
			c.moved, c.pastReceivers = true, append(c.pastReceivers, pastReceiver{session: d.link.session})
		}
		for _, l := range links {
			c.optional = c.optional || l.smallPackets && msg.large() && c.concerns(l.session)
		}
		for _, sub := range g.members {
			if unseen && c.available() && slices.ContainsFunc(m.round.ended, func(l *link) bool { return l.session == sub.session }) {
				qos := min(sub.QoS, msg.qos)
				c.moved, c.optional = true, c.optional || qos == 0
				c.pastReceivers = append(c.pastReceivers, pastReceiver{sub.session, qos == 2})
			}
		}
	}
	g.members = slices.DeleteFunc(g.members, func(sub *subscription) bool { return sub.left.confirmed() })
}

// concerns reports whether the session may be offered the message, or may already have it.
func (c *candidate) concerns(s *session) bool {
	return slices.ContainsFunc(c.group.members, func(sub *subscription) bool { return sub.session == s }) ||
		slices.ContainsFunc(c.pastReceivers, func(k pastReceiver) bool { return k.session == s })
}

// markUnstoredOptional marks the messages that an outage may lose, because they may have been only in memory.
func (g *group) markUnstoredOptional() {
	for _, c := range g.candidates {
		c.optional = c.optional || !c.stored
	}
}

// withPastReceiver reports whether the message may be with a session that cannot return it to the group now.
func (c *candidate) withPastReceiver() bool {
	c.pastReceivers = slices.DeleteFunc(c.pastReceivers, func(k pastReceiver) bool {
		c.optional = c.optional || k.ended != nil && k.atQoS2
		return k.ended != nil || k.idle()
	})
	return slices.ContainsFunc(c.pastReceivers, func(k pastReceiver) bool { return k.atQoS2 || k.link != nil })
}

// blocked reports whether, in a cluster, messages may be waiting at a node for a member that is busy. That happens
// behind a message that is too large for the node's other members, or when there are so many messages that the node
// forwards them only after some time.
func (m *model) blocked(g *group) bool {
	const few = 64
	tooLarge := slices.ContainsFunc(g.candidates, func(c *candidate) bool { return c.available() && c.message.large() }) &&
		g.hasMember(func(sub *subscription) bool { return sub.session.link != nil && sub.session.link.smallPackets })
	return m.clustered() && (tooLarge || len(g.candidates) > few) &&
		g.hasMember(func(sub *subscription) bool { return sub.session.link != nil && !sub.session.idle() })
}

// checkGroup checks that the group has delivered all that it must. It runs when the broker is idle.
func (m *model) checkGroup(g *group) {
	room := g.hasMember(func(sub *subscription) bool { return sub.session.idle() && !sub.session.link.smallPackets })
	flowing := room && !m.blocked(g)
	persistent := g.hasMember(func(sub *subscription) bool { return sub.session.persistent })
	g.candidates = slices.DeleteFunc(g.candidates, func(c *candidate) bool {
		msg := c.message
		if withReceiver := c.withPastReceiver(); !msg.closed() || c.done == nil && (withReceiver || !c.available()) {
			return false
		}
		due := flowing
		if msg.qos == 0 {
			due = g.hasMember(func(sub *subscription) bool {
				l := sub.session.link
				return l != nil && l.connected.before(msg.event) && sub.made.before(msg.event)
			})
		}
		if due && c.done == nil && !c.optional && msg.status == accepted && m.now < msg.expires {
			fail(lost, "a member of %s has room, and nobody has been sent %v", g.filter, msg)
		}
		c.stored = c.stored || persistent
		m.reach("a message waits in a group", !room && c.done == nil && msg.qos > 0)
		placed := flowing && (!m.clustered() || !msg.large())
		return c.finished() || c.done == nil && (msg.qos == 0 || len(c.pastReceivers) == 0 && (placed || len(g.members) == 0))
	})
}
