package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A node holds a client id for as long as its registry has a client for it, if only an ended one. All
// here needs the shard's lock.

// idTransfer exists while a client id is on its way to this node, or away from it.
type idTransfer struct {
	waiting []store.Waiter
	// keepUntil gives the connections that have waited a moment to take the id, whoever else wants it.
	keepUntil store.Time
	wanted    bool // by another node
}

func (s *shard) ensureTransfer(id string) *idTransfer {
	if s.transfers == nil {
		s.transfers = map[string]*idTransfer{}
	}
	if s.transfers[id] == nil {
		s.transfers[id] = new(idTransfer)
	}
	return s.transfers[id]
}

func (k *idTransfer) wake() {
	for _, w := range k.waiting {
		w.Wake()
	}
	k.waiting = nil
}

func (s *shard) endTransfer(id string) {
	if k := s.transfers[id]; k != nil {
		k.wake()
		delete(s.transfers, id)
	}
}

// holdsID reports whether the node has the connection's client id to give. If not, the connection is woken when that may have changed.
func (c *conn) holdsID(sh *shard) bool {
	b, id := c.w.b, c.connect.id
	if b.node == nil {
		return true
	}
	k, held := sh.transfers[id], sh.clients[id] != nil
	switch {
	case b.suspended.Load():
		c.nc.Wake()
		return false
	case held && (k == nil || !k.wanted || k.keepUntil > c.w.now.wall):
		return true
	case k == nil:
		k = sh.ensureTransfer(id)
		b.store.Append(cluster.Claim{ExternalRecord: store.ExternalRecord{Weight: len(id)}, ClientID: id})
	}
	if !slices.Contains(k.waiting, store.Waiter(c.nc)) {
		k.waiting = append(k.waiting, c.nc)
	}
	return false
}

// foreignElsewhere reports whether the client id has another user's session. Asking for the id would disconnect that user.
func (c *conn) foreignElsewhere() bool {
	b := c.w.b
	if b.node == nil {
		return false
	}
	holder, _ := b.node.Owner(c.connect.id)
	return holder.Persistent && holder.Node != b.node.Name && holder.Username != "" && holder.Username != c.connect.username &&
		b.sessionsBelongToUsers() && !b.policy.ReplaceForeignSessions
}

// resumesElsewhere reports whether the CONNECT is for a stored session that this node has yet to get.
func (c *conn) resumesElsewhere() bool {
	if c.w.b.node == nil || c.connect.cleanStart {
		return false
	}
	holder, _ := c.w.b.node.Owner(c.connect.id)
	return holder.Persistent
}

// lacksPlace is asked in a cluster before the id is, since a CONNECT that is refused must take nothing over [MQTT-3.1.4-3].
func (c *conn) lacksPlace() bool {
	b, l := c.w.b, c.listener
	return b.node != nil &&
		(b.counters.online.Load() >= int64(b.limits.MaxConnections) && !c.w.embedded || l.MaxConnections > 0 && l.online.Load() >= int64(l.MaxConnections))
}

// tookID ends what holdsID has begun. The CONNACK follows a commit in any case, so a node that is cut off sends none.
func (c *conn) tookID(sh *shard) {
	cl := c.client
	for m := range cl.memberships {
		m.Connecting()
	}
	k := sh.transfers[cl.id]
	if k == nil || k.keepUntil == 0 {
		c.raiseLSN(c.w.b.store.Append(cluster.Barrier{}))
	} else if cl.queue != 0 {
		c.raiseLSN(c.w.b.store.Last())
	}
	if k != nil && k.wanted {
		k.keepUntil = 0
		c.evict(mqtt.SessionTakenOver)
	} else {
		sh.endTransfer(cl.id)
	}
}

func (h host) Acquired(id string, session *store.StoredSession, will *store.Will) {
	sh := h.clients.lock(id)
	defer sh.mu.Unlock()
	if session != nil {
		h.restoreSession(sh, session)
	}
	if will != nil {
		h.restoreWill(sh, *will)
	}
	if sh.clients[id] == nil {
		h.newClient(sh, id, 0).endSession(0, "")
	}
	now := h.now()
	if k := sh.transfers[id]; k != nil {
		k.keepUntil = now.wall.Plus(1)
		k.wake()
	}
	sh.trackChange(id, sh.clients[id].resumeTimers(sh, now, "its node left the cluster"), h.store.Durable())
}

func (h host) ReleaseRequested(id string) {
	sh := h.clients.lock(id)
	defer sh.mu.Unlock()
	cl := sh.clients[id]
	if cl == nil { // its Release is on the way
		return
	}
	sh.ensureTransfer(id).wanted = true
	if cl.conn != nil {
		cl.conn.evict(mqtt.SessionTakenOver)
	} else {
		cl.runDueActions(sh, h.now())
	}
}

// advanceTransfer is for a client without a connection. It returns until when the client must be kept, or reports that it has been handed over.
func (cl *client) advanceTransfer(sh *shard, now instant) (keepUntil store.Time, gone bool) {
	switch k := sh.transfers[cl.id]; {
	case k == nil:
		cl.b.groups.ReturnRemoteInflight(cl.shared())
	case k.keepUntil > now.wall:
		return k.keepUntil, false
	case k.wanted:
		cl.discard(sh)
		return store.Never, true
	default:
		sh.endTransfer(cl.id)
		cl.b.groups.ReturnRemoteInflight(cl.shared())
	}
	return store.Never, false
}

// discard forgets a client that has no connection, and leaves what is stored of it to the next node.
func (cl *client) discard(sh *shard) {
	cl.b.wheel.Stop(cl)
	cl.will = nil
	cl.dropWillCheck()
	if !cl.ended {
		cl.b.groups.KeepInflight(cl.shared())
		cl.endInMemory()
	}
	sh.remove(cl)
}

// releaseID follows the removal of a client from the registry.
func (b *Broker) releaseID(sh *shard, id string) {
	b.store.Append(cluster.Release{ExternalRecord: store.ExternalRecord{Weight: len(id)}, ClientID: id})
	sh.endTransfer(id)
}
