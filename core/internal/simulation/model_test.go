package simulation

import (
	"fmt"
	"slices"
	"strings"
)

// model is the clients, and what they can know of the broker.
type model struct {
	limits
	now     int // in seconds
	moments int
	life    int // how often the broker has gone down
	round   round

	clients  []*client
	groups   []*group
	messages []*message // by number
	open     []*message // those that the broker may have yet to route
	retained []*message // every message that was published to be retained
	wills    []*will

	history []string
	reached tally
}

// round is what has happened since the broker was last at rest.
type round struct {
	start   int
	actions int // by the clients
	events  []*event
	ended   []*link
}

// tally counts how often histories have reached each state of interest.
type tally map[string]int

// breach is the kind of a violation.
type breach string

const (
	lost       breach = "loss"
	unexpected breach = "unexpected packet"
	disorder   breach = "wrong order"
	protocol   breach = "breach of the protocol"
	broken     breach = "broken broker"
)

// violation is what the model panics with.
type violation struct {
	kind breach
	text string
}

func fail(kind breach, format string, args ...any) {
	panic(&violation{kind, fmt.Sprintf(format, args...)})
}

func (m *model) note(format string, args ...any) {
	m.history = append(m.history, strings.TrimRight(fmt.Sprintf(format, args...), " "))
}

func (m *model) reach(state string, reached bool) {
	if reached {
		m.reached[state]++
	}
}

// sessions yields those that have not been asked to end.
func (m *model) sessions(yield func(*session) bool) {
	for _, c := range m.clients {
		if c.session != nil && !yield(c.session) {
			return
		}
	}
}

// rest ends a round: the broker has handled, stored and sent all that it can.
func (m *model) rest() {
	for _, e := range m.round.events {
		m.confirm(e)
	}
	m.closeMessages(false)
	m.wills = slices.DeleteFunc(m.wills, (*will).decided)
	m.excuse(m.round.actions > 1)
	for s := range m.sessions {
		s.floor = never
		m.checkSession(s)
	}
	for _, g := range m.groups {
		m.checkGroup(g)
	}
	m.round = round{start: m.moment()}
}

// pass lets time go by.
func (m *model) pass(seconds int) {
	m.now += seconds
	for s := range m.sessions {
		if s.link == nil && s.expires <= m.now {
			m.reach("a session expires", true)
			m.endSession(s, m.expiry(s))
		}
	}
	m.fireWills()
}

// downfall is how the broker goes down.
type downfall string

const (
	crashed downfall = "a crash"
	stopped downfall = "a clean stop"
	// halfStopped may have stored the end of any connection, or of none.
	halfStopped downfall = "a power cut during a stop"
)

// outage is the broker going down, and starting so many seconds later.
func (m *model) outage(how downfall, seconds int) {
	m.note("%s, and a start after %d s", how, seconds)
	m.reach(string(how), true)
	m.reach("a crash while work is in flight", how == crashed && m.round.actions > 0)
	busy := how != crashed || m.round.actions > 0
	for _, e := range m.round.events {
		e.doubtful = !e.confirmed()
	}
	m.life++
	// In a cluster, one node's wills can come before the messages that the others are still taking.
	if !m.clustered() {
		m.closeMessages(true)
	}
	m.interruptWills(how, m.now+seconds)
	m.closeMessages(true)
	for s := range m.sessions {
		m.interruptSession(s, how, m.now+seconds)
	}
	m.excuse(busy)
	for s := range m.sessions {
		m.reopen(s.claims)
	}
	for _, g := range m.groups {
		m.reopen(g.claims)
		g.forgetMemory()
	}
	m.round = round{start: m.moment()}
	m.pass(seconds)
}

// excuse notes what the round may have cost without any fault. unseen is set if the connections
// that ended in it may have been sent more than their clients read.
func (m *model) excuse(unseen bool) {
	links := slices.Clone(m.round.ended)
	for s := range m.sessions {
		if s.link != nil {
			links = append(links, s.link)
		}
	}
	for _, l := range links {
		if l.narrow {
			l.session.excuseLarge()
		}
	}
	for _, g := range m.groups {
		m.excuseGroup(g, links, unseen)
	}
}
