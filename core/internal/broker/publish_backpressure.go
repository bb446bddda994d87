package broker

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A message that cannot be routed yet waits with its paused connection, where the input budget bounds its memory. That is
// the case if its search takes long, and if it would be appended to a journal that is at its hard limit.

// needsJournal reports whether routing m would append to the journal.
func (c *conn) needsJournal(m *store.Message, from *origin) bool {
	b, r := c.w.b, &c.w.router
	if b.node != nil {
		return (from.needsJournal(m, from.retains(m)) || b.node.HasConsumers()) && !b.replication.diskFull() || from.barrier.all > b.store.Durable()
	}
	r.endBatch(c.w.now.wall)
	if r.TryFind(b.index, m) != nil {
		return true // a search that takes long may wait for the disk too
	}
	r.Match(m, from.clientID)
	subs := localSubscribers{b}
	grows := subs.setQueues(r.Recipients) || m.QoS == 0 && subs.storeQoS0(r.Recipients, m) || m.Retain && len(m.Payload) > 0
	r.Reset()
	if grows && b.store.DiskFull() {
		return false // admit will refuse the message, or not retain it
	}
	return grows || m.Retain || from.commitWith != nil || from.barrier.persistent > b.store.Durable()
}

// routeAfterCommit pauses the connection until all that is in the journal has been committed, and routes the message then.
func (c *conn) routeAfterCommit(qos mqtt.QoS, id uint16, kept store.Message) {
	wait, nc := c.suspend(func() { c.routeAndAck(&mqtt.Publish{QoS: qos, ID: id}, &kept) }), c.nc
	c.w.b.store.Notify(c.w.b.store.Last(), store.WakeFunc(func() {
		wait.done.Store(true)
		nc.Wake()
	}))
}

// routeAfterSearch pauses the connection, continues a long search in its turns, and routes the message once that is done.
func (c *conn) routeAfterSearch(search *longSearch, qos mqtt.QoS, id uint16, kept store.Message) {
	c.continueInTurn(func() {
		if !c.continueSearch(search) {
			c.routeAfterSearch(search, qos, id, kept)
			return
		}
		c.w.Adopt(search)
		c.routeAndAck(&mqtt.Publish{QoS: qos, ID: id}, &kept)
	})
}

// continueSearch goes on with a search for the rest of the turn, and reports whether the search is done.
func (c *conn) continueSearch(search *longSearch) (done bool) {
	t := &c.w.turns
	if t.searcher != nil && t.searcher != c {
		return false
	}
	t.searcher = c
	for !search.Continue() {
		c.w.work += workPerCheck
		if c.turnIsOver() {
			return false
		}
	}
	t.searcher = nil
	return true
}
