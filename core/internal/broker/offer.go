package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// offer reports false if the message has to wait for a member.
func (g *group) offer(loan *session.Loan, now store.Time) bool {
	m := loan.Message
	if m.Late(now) {
		g.drop(loan.Entry, session.Expired)
		return true
	}
	unfit, forbidden := 0, 0
	for range g.online {
		g.turn = (g.turn + 1) % len(g.online)
		member := g.online[g.turn]
		if member.busy && m.QoS > 0 {
			continue
		}
		cl := member.sub.client
		loan.Terms, loan.Group = member.sub.terms(m), g.backlog.Queue
		cl.mu.Lock()
		answer := cl.session.Offer(loan, now)
		if answer == session.Busy && m.QoS > 0 {
			member.busy, cl.starved = true, append(cl.starved, member)
		}
		cl.mu.Unlock()
		switch answer {
		case session.Taken:
			return true
		case session.Unfit:
			unfit++
		case session.Forbidden:
			forbidden++
		case session.Busy:
		}
	}
	switch {
	case unfit+forbidden < len(g.online), forbidden > 0 && m.QoS > 0 && g.awaitsReader(m):
		return false
	case unfit > 0:
		g.drop(loan.Entry, session.TooLarge)
	default:
		g.drop(loan.Entry, session.Unreadable)
	}
	return true
}

// awaitsReader reports whether an offline member may be one that is allowed m. Otherwise a member
// with few rights could make the group lose what the others are entitled to.
func (g *group) awaitsReader(m *store.Message) bool {
	for member := range g.members {
		if member.slot >= 0 {
			continue
		}
		cl := member.sub.client
		cl.mu.Lock()
		permit := cl.Permit(m, true)
		if permit >= session.Pending && !slices.Contains(cl.starved, member) {
			cl.starved = append(cl.starved, member)
		}
		cl.mu.Unlock()
		if permit != session.Refused {
			return true
		}
	}
	return false
}
