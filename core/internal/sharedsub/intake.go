package sharedsub

import (
	"time"

	"github.com/weirmq/weir/core/internal/session"
)

// This file applies a session.Intake to each member, so that members that reconnect often are not sent a whole window
// of messages each time.

const (
	// relaxInterval is how long a limited member must be silent before the margin of its limit doubles.
	relaxInterval = 100 * time.Millisecond
	// maxLeftIntakes bounds Group.leftIntakes.
	maxLeftIntakes = 1024
)

// limitedClients is the set of connected members whose intake is limited.
type limitedClients struct {
	lockedSet[*Client]
	// relaxedAt is the broker's uptime at the last round of RelaxIntakes, which alone uses it.
	relaxedAt time.Duration
}

// RelaxIntakes raises the limits of members that have stopped acknowledging. The broker calls it at every tick.
func (r *Registry) RelaxIntakes(uptime time.Duration) {
	if uptime-r.limited.relaxedAt < relaxInterval {
		return
	}
	r.limited.relaxedAt = uptime
	for c := range r.limited.takeAll() {
		c.Mutex.Lock()
		if c.Session.RelaxIntake() {
			r.limited.add(c)
		}
		c.Mutex.Unlock()
	}
}

// beginIntake applies the client's intake to its connection. A new member takes over the limit of a member that has
// left, if there is such a limit. The caller holds the group's mutex.
func (m *Member) beginIntake() {
	g, c := m.group, m.client
	c.Mutex.Lock()
	defer c.Mutex.Unlock()
	if last := len(g.leftIntakes) - 1; last >= 0 && !m.wasOnline && c.intake == (session.Intake{}) {
		c.intake, g.leftIntakes = g.leftIntakes[last], g.leftIntakes[:last]
	}
	m.wasOnline = true
	if c.Session.BeginIntake(&c.intake) {
		g.limited.add(c)
	}
}

// leaveIntake keeps the limit of a member whose session ends. A client with a clean session comes back as a new member,
// often under a new client id, so only the group can remember the limit. The caller holds the group's mutex.
func (m *Member) leaveIntake() {
	g, c := m.group, m.client
	c.Mutex.Lock()
	defer c.Mutex.Unlock()
	if c.intake.LimitsNextConnection() && len(g.leftIntakes) < maxLeftIntakes {
		g.leftIntakes = append(g.leftIntakes, c.intake)
	}
}
