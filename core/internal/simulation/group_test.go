package simulation

import (
	"slices"
	"strings"
)

// group is a shared subscription, through all the times that it is made and deleted.
type group struct {
	filter, topics string
	members        []*subscription
	claims         []*claim
}

// keeper is a session that may have been sent a group's message on a connection that has ended.
type keeper struct {
	*session
	forGood bool // at QoS 2, so it does not go back
}

// group returns the group of a filter, or nil if that is not shared.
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

// staying reports whether a member that satisfies is has been confirmed, and is not leaving.
func (g *group) staying(is func(*subscription) bool) bool {
	return slices.ContainsFunc(g.members, func(sub *subscription) bool { return sub.made.confirmed() && sub.leaving == nil && is(sub) })
}

func (m *model) excuseGroup(g *group, links []*link, unseen bool) {
	for _, c := range g.claims {
		msg := c.message
		// Without a member that lasts through the round, the group may have been deleted.
		c.excused = c.excused || !g.staying(func(sub *subscription) bool {
			return sub.made.before(msg.event) || msg.from < m.round.start && sub.made.to < m.round.start
		})
		c.stored = c.stored || g.staying(func(sub *subscription) bool { return sub.session.persistent && sub.made.before(msg.event) })
		if d := c.delivery; d != nil && slices.Contains(m.round.ended, d.link) {
			c.moved, c.keepers = true, append(c.keepers, keeper{session: d.link.session})
		}
		for _, l := range links {
			c.excused = c.excused || l.narrow && msg.large() && c.concerns(l.session)
		}
		for _, sub := range g.members {
			if unseen && c.available() && slices.ContainsFunc(m.round.ended, func(l *link) bool { return l.session == sub.session }) {
				qos := min(sub.QoS, msg.qos)
				c.moved, c.excused, c.keepers = true, c.excused || qos == 0, append(c.keepers, keeper{sub.session, qos == 2})
			}
		}
	}
	g.members = slices.DeleteFunc(g.members, func(sub *subscription) bool { return sub.left.confirmed() })
}

// concerns reports whether a session may be offered the message, or may have it.
func (c *claim) concerns(s *session) bool {
	return slices.ContainsFunc(c.group.members, func(sub *subscription) bool { return sub.session == s }) ||
		slices.ContainsFunc(c.keepers, func(k keeper) bool { return k.session == s })
}

// forgetMemory excuses the messages that an outage may take with it.
func (g *group) forgetMemory() {
	for _, c := range g.claims {
		c.excused = c.excused || !c.stored
	}
}

// kept reports whether the message may be with a session that cannot pass it on now.
func (c *claim) kept() bool {
	c.keepers = slices.DeleteFunc(c.keepers, func(k keeper) bool {
		c.excused = c.excused || k.ended != nil && k.forGood
		return k.ended != nil || k.idle()
	})
	return slices.ContainsFunc(c.keepers, func(k keeper) bool { return k.forGood || k.link != nil })
}

// blocked reports whether messages may be waiting at a node for its busy member: behind one that is too large
// for its others, or because there are so many that they are passed on only when time has gone by.
func (m *model) blocked(g *group) bool {
	const few = 64
	tooLarge := slices.ContainsFunc(g.claims, func(c *claim) bool { return c.available() && c.message.large() }) &&
		g.staying(func(sub *subscription) bool { return sub.session.link != nil && sub.session.link.narrow })
	return m.clustered() && (tooLarge || len(g.claims) > few) &&
		g.staying(func(sub *subscription) bool { return sub.session.link != nil && !sub.session.idle() })
}

// checkGroup runs when the broker is at rest.
func (m *model) checkGroup(g *group) {
	room := g.staying(func(sub *subscription) bool { return sub.session.idle() && !sub.session.link.narrow })
	flowing := room && !m.blocked(g)
	persistent := g.staying(func(sub *subscription) bool { return sub.session.persistent })
	g.claims = slices.DeleteFunc(g.claims, func(c *claim) bool {
		msg := c.message
		if kept := c.kept(); !msg.closed() || c.done == nil && (kept || !c.available()) {
			return false
		}
		due := flowing
		if msg.qos == 0 {
			due = g.staying(func(sub *subscription) bool {
				l := sub.session.link
				return l != nil && l.connected.before(msg.event) && sub.made.before(msg.event)
			})
		}
		if due && c.done == nil && !c.excused && msg.fate == taken && m.now < msg.expires {
			fail(lost, "a member of %s has room, and nobody has been sent %v", g.filter, msg)
		}
		c.stored = c.stored || persistent
		m.reach("a message waits in a group", !room && c.done == nil && msg.qos > 0)
		placed := flowing && (!m.clustered() || !msg.large())
		return c.finished() || c.done == nil && (msg.qos == 0 || len(c.keepers) == 0 && (placed || len(g.members) == 0))
	})
}
