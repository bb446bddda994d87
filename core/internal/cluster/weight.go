package cluster

import (
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/internal/store"
)

// weights adds up the memory of a directory, by the estimates of package quota. They are not replicated, and applying
// the log never depends on them. Any goroutine may read them.
type weights struct {
	// sessions covers the claims, and the persistent sessions with their wills. subscriptions covers the subscriptions
	// of persistent sessions, the groups, and the members' interests.
	sessions, subscriptions atomic.Int64
}

// Weights returns the memory that this node needs for the cluster's sessions and for their subscriptions. It covers
// the persistent sessions in full, whichever node owns them, but only the directory's share of the clean sessions.
func (n *Node) Weights() (sessions, subscriptions int64) {
	w := &n.directory.Load().weights
	return w.sessions.Load(), w.subscriptions.Load()
}

// weighSession updates the weight of a session from its record. A record of a connected client begins a new login, whose
// will, if it has one, follows in the log. After a disconnection the will keeps its room, for the next login.
func (d *directory) weighSession(s *Session, r *store.Session) {
	will := s.willWeight
	if r.ExpiresAt == 0 && !s.claim.will {
		will = 0
	}
	d.setWeight(s, quota.Session(r.ClientID, r.Username, r.Profile), will)
}

// applyWill notes whether a client id has a will.
func (d *directory) applyWill(c *claim, w *store.Will) {
	c.will = w.Message != nil
	if s := c.session; s != nil && c.will {
		d.setWeight(s, s.weight.Load()-s.willWeight, quota.Will(w))
	}
}

func (d *directory) setWeight(s *Session, session, will int64) {
	s.willWeight = will
	d.weights.sessions.Add(quota.Replicated(session + will - s.weight.Swap(session+will)))
}
