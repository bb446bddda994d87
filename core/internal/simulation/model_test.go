package simulation

import (
	"fmt"
	"slices"
	"strings"
)

// model holds the clients, and what they can know about the broker's state.
type model struct {
	limits
	now         int // in seconds
	logicalTime int
	incarnation int // how many times the broker has gone down
	round       round

	clients  []*client
	groups   []*group
	messages []*message // indexed by number
	open     []*message // the messages that the broker may not have routed yet
	retained []*message // every message that was published with RETAIN
	wills    []*will
	consumer *consumer // nil if the history has none

	history []string
	reached stateCounts
}

// round records what has happened since the broker was last idle.
type round struct {
	start   int
	actions int // how many actions the clients took
	events  []*event
	ended   []*link
}

// stateCounts counts how often histories have reached each state of interest.
type stateCounts map[string]int

// violationKind classifies a violation.
type violationKind string

const (
	lost       violationKind = "loss"
	unexpected violationKind = "unexpected packet"
	disorder   violationKind = "wrong order"
	protocol   violationKind = "protocol violation"
	broken     violationKind = "broken broker"
)

// violation is a misbehaviour of the broker. The model panics with it.
type violation struct {
	kind violationKind
	text string
}

func fail(kind violationKind, format string, args ...any) {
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

// sessions yields the clients' current sessions, that is, those that nothing has ended or asked to end.
func (m *model) sessions(yield func(*session) bool) {
	for _, c := range m.clients {
		if c.session != nil && !yield(c.session) {
			return
		}
	}
}

// endRound checks the model once the broker is idle: it has handled, stored and sent all that it can.
func (m *model) endRound() {
	for _, e := range m.round.events {
		m.confirm(e)
	}
	m.closeMessages(false)
	m.wills = slices.DeleteFunc(m.wills, (*will).decided)
	m.markOptional(m.round.actions > 1)
	for s := range m.sessions {
		s.earliestExpiry = never
		m.checkSession(s)
	}
	for _, g := range m.groups {
		m.checkGroup(g)
	}
	m.checkConsumer()
	m.round = round{start: m.tick()}
}

// pass advances the clock, which expires sessions and publishes delayed wills.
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

// shutdownKind is how the broker goes down.
type shutdownKind string

const (
	crashed shutdownKind = "a crash"
	stopped shutdownKind = "a clean stop"
	// halfStopped is an interrupted stop. The end of each connection may or may not have been stored.
	halfStopped shutdownKind = "a power cut during a stop"
)

// outage updates the model for a broker that goes down, and starts again the given number of seconds later.
func (m *model) outage(how shutdownKind, seconds int) {
	m.note("%s, and a start after %d s", how, seconds)
	m.reach(string(how), true)
	m.reach("a crash while work is in progress", how == crashed && m.round.actions > 0)
	busy := how != crashed || m.round.actions > 0
	for _, e := range m.round.events {
		e.inDoubt = !e.confirmed()
	}
	m.incarnation++
	if m.consumer != nil {
		m.consumer.session = nil
	}
	// In a cluster, the wills of one node's clients can be routed before messages that other nodes are still accepting.
	if !m.clustered() {
		m.closeMessages(true)
	}
	m.interruptWills(how, m.now+seconds)
	m.closeMessages(true)
	for s := range m.sessions {
		m.interruptSession(s, how, m.now+seconds)
	}
	m.markOptional(busy)
	for s := range m.sessions {
		m.reopen(s.candidates)
	}
	for _, g := range m.groups {
		m.reopen(g.candidates)
		g.markUnstoredOptional()
	}
	m.round = round{start: m.tick()}
	m.pass(seconds)
}

// markOptional marks the candidates that the broker may rightly have dropped in this round. unseen is set if the
// connections that ended in the round may have been sent more than their clients read.
func (m *model) markOptional(unseen bool) {
	links := slices.Clone(m.round.ended)
	for s := range m.sessions {
		if s.link != nil {
			links = append(links, s.link)
		}
	}
	for _, l := range links {
		if l.smallPackets {
			l.session.markLargeOptional()
		}
	}
	for _, g := range m.groups {
		m.markGroupOptional(g, links, unseen)
	}
}
