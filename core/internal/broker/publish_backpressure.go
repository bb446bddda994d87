package broker

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// While the journal is at its hard limit, a message that would be appended waits with its paused connection, where the
// input budget bounds its memory. Messages that need no disk go on.

// needsJournal reports whether routing m would append to the journal.
func (c *conn) needsJournal(m *store.Message, from *origin) bool {
	b, r := c.w.b, &c.w.router
	if b.node != nil {
		return from.needsJournal(m, from.retains(m)) && !b.replication.diskFull() || from.barrier.all > b.store.Durable()
	}
	r.endBatch(c.w.now.wall)
	r.Find(b.index, m)
	r.Match(m, from.clientID)
	grows := localSubscribers{b}.setQueues(r.Recipients) || m.Retain && len(m.Payload) > 0
	r.Reset()
	if grows && b.store.DiskFull() {
		return false // admit will refuse the message, or not retain it
	}
	return grows || m.Retain || from.commitWith != nil || from.barrier.persistent > b.store.Durable()
}

// routeAfterCommit pauses the connection until all that is in the journal has been committed, and routes the message then.
func (c *conn) routeAfterCommit(qos mqtt.QoS, id uint16, kept store.Message) {
	answered, nc := c.wait, c.nc // answered has the hooks' verdicts on the packets that follow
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
