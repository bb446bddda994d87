package broker

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// While the journal is swamped, a message that would join it waits with its connection, where the
// intake bounds it. Other messages go on.

// needsJournal reports whether routing m would append to the journal.
func (c *conn) needsJournal(m *store.Message, from *origin) bool {
	b, r := c.w.b, &c.w.router
	if b.node != nil {
		return from.needsJournal(m) && !b.replication.diskFull() || from.barrier.all > b.store.Durable()
	}
	r.endBatch(c.w.now.wall)
	r.Find(b.index, m)
	grows := r.match(m, from.clientID) || m.Retain && len(m.Payload) > 0
	r.Reset()
	if grows && b.store.DiskFull() {
		return false // it is refused, or not retained
	}
	return grows || m.Retain || from.commitWith != nil || from.barrier.persistent > b.store.Durable()
}

// routeAfterCommit parks the connection until what is in the journal has been committed.
func (c *conn) routeAfterCommit(qos mqtt.QoS, id uint16, kept store.Message) {
	answered, nc := c.wait, c.nc // for the packets that follow
	r := &asyncWait{then: func() {
		c.wait = answered
		c.routeAndAck(&mqtt.Publish{QoS: qos, ID: id}, &kept)
	}}
	c.wait = r
	c.pause()
	c.w.b.store.Notify(c.w.b.store.Last(), store.WakeFunc(func() {
		r.done.Store(true)
		nc.Wake()
	}))
}
