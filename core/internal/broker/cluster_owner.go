package broker

import (
	"slices"
	"time"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A node owns a client id for as long as its registry has a client for the id, even one whose session has ended.
// A CONNECT for an id that the node does not own appends a Claim, and waits. The owner then disconnects its client
// and appends a Release, and the directory gives the id to this node, which reads the session from its own store.

// idTransfer exists while a client id is on its way to this node, or away from it. The shard's lock guards it.
type idTransfer struct {
	// waiting are the connections that want the id.
	waiting []store.Waiter
	// After this node acquires the id, it keeps the id until keepUntil (1 s) even if another node asks for it, so
	// that the CONNECT that requested it can finish.
	keepUntil store.Time
	// wanted is set if another node has asked for the id.
	wanted bool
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

func (t *idTransfer) wake() {
	for _, w := range t.waiting {
		w.Wake()
	}
	t.waiting = nil
}

func (s *shard) endTransfer(id string) {
	if t := s.transfers[id]; t != nil {
		t.wake()
		delete(s.transfers, id)
	}
}

func (n clustered) holdConnect(c *conn) bool {
	return c.clientGaveUp() || n.holdUntilJoined(c) || c.holdUntilDeclared()
}

// holdUntilJoined keeps a CONNECT waiting at a node that has just started, and refuses it at any other node that is
// not a member of its cluster. It reports whether it has done either.
func (n clustered) holdUntilJoined(c *conn) bool {
	b := n.b
	if !b.suspended.Load() {
		return false
	}
	if b.awaitingJoin.Add(c.nc) {
		return true
	}
	if !b.suspended.Load() { // the set was closed because the node has just joined
		return false
	}
	c.refuseConnect(incident.ConnectRefused, mqtt.ServerUnavailable, outOfCluster)
	return true
}

// longWait is how long a CONNECT waits before the broker checks whether its client is still there. That is sooner
// than clients time out, yet it spares a client that closes its output right after its CONNECT.
const longWait = 500 * time.Millisecond

// clientGaveUp reports whether the client of a CONNECT that has waited long, as during a failover, has closed the
// connection. Otherwise each of its abandoned attempts would take the session from its newest one, and publish a will.
func (c *conn) clientGaveUp() bool {
	if !c.paused || c.client != nil || len(c.in.Bytes()) > 0 || c.w.now.uptime-c.lastInput < longWait {
		return false
	}
	c.nc.Resume()
	c.nc.ReadNow()
	if c.eof && c.phase == connecting && len(c.in.Bytes()) == 0 { // OnEOF does not end a paused connection
		c.end(willDiscarded, "the client closed the connection while its CONNECT waited for the cluster")
	}
	if c.phase != connecting {
		return true
	}
	c.nc.Pause()
	return false
}

func (n clustered) findSession(clientID string) storedSession {
	owner, _ := n.b.node.Owner(clientID)
	return storedSession{
		exists: owner.Persistent, atOtherNode: owner.Persistent && owner.Node != n.b.node.Name,
		username: owner.Username, weight: owner.Weight,
	}
}

func (n clustered) acquire(c *conn, sh *shard) bool {
	id := c.connect.id
	t, owned := sh.transfers[id], sh.clients[id] != nil
	switch {
	case n.b.suspended.Load():
		c.nc.Wake()
		return false
	case owned && (t == nil || !t.wanted || t.keepUntil > c.w.now.wall):
		return true
	case t == nil:
		t = sh.ensureTransfer(id)
		n.b.store.Append(cluster.Claim{ExternalRecord: store.ExternalRecord{Weight: len(id)}, ClientID: id})
	}
	if !slices.Contains(t.waiting, store.Waiter(c.nc)) {
		t.waiting = append(t.waiting, c.nc)
	}
	return false
}

// acquired ends the transfer. It makes sure that the CONNACK follows a commit, so that a node that is cut off from
// its cluster sends none. If the id has only just arrived, the commit of the Claim serves.
func (n clustered) acquired(c *conn, sh *shard) {
	cl := c.client
	for m := range cl.memberships {
		m.Connecting()
	}
	t := sh.transfers[cl.id]
	if t == nil || t.keepUntil == 0 {
		c.raiseLSN(n.b.store.Append(cluster.Barrier{}))
	} else if cl.queue != 0 {
		c.raiseLSN(n.b.store.Last())
	}
	if t != nil && t.wanted {
		t.keepUntil = 0
		c.evict(mqtt.SessionTakenOver)
	} else {
		sh.endTransfer(cl.id)
	}
}

// disconnected lets Suspend find the connection, which the registry no longer does.
func (n clustered) disconnected(c *conn) { n.b.closingConns.Add(c.nc) }

func (n clustered) closed(c *conn) {
	n.b.closingConns.Remove(c.nc)
	n.b.awaitingJoin.Remove(c.nc)
	n.b.consumers.awaitingDeclared.Remove(c.nc)
}

func (n clustered) release(sh *shard, clientID string) {
	n.b.store.Append(cluster.Release{ExternalRecord: store.ExternalRecord{Weight: len(clientID)}, ClientID: clientID})
	sh.endTransfer(clientID)
}

// advanceTransfer hands over a client without a connection if another node wants its id, and then reports gone.
// Otherwise it returns until when the client must stay in the registry. It needs the shard's lock.
func (cl *client) advanceTransfer(sh *shard, now instant) (keepUntil store.Time, gone bool) {
	if t := sh.transfers[cl.id]; t != nil {
		if t.keepUntil > now.wall {
			return t.keepUntil, false
		}
		if t.wanted {
			cl.unload(sh)
			return store.Never, true
		}
		sh.endTransfer(cl.id)
	}
	cl.b.groups.ReturnRemoteInflight(cl.shared())
	return store.Never, false
}

// unload removes a client without a connection from memory. What is stored of it stays, for the next owner of its id.
// It needs the shard's lock.
func (cl *client) unload(sh *shard) {
	cl.b.wheel.Stop(cl)
	cl.will = nil
	cl.dropWillCheck()
	if !cl.ended {
		cl.b.groups.KeepInflight(cl.shared())
		cl.endInMemory()
	}
	sh.remove(cl)
}
