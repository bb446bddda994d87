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
		return from.logs(m) && !b.full() || from.follows.all > b.store.Durable()
	}
	r.endRun(c.w.now.wall)
	r.lookUp(b.index, m)
	grows := r.match(m, from.clientID) || m.Retain && len(m.Payload) > 0
	if r.reset(); grows && b.store.DiskFull() {
		return false // it is refused, or not retained
	}
	return grows || m.Retain || from.with != nil || from.follows.persistent > b.store.Durable()
}

// forwardLater parks the connection until what is in the journal has been committed.
func (c *conn) forwardLater(qos mqtt.QoS, id uint16, kept store.Message) {
	answered, nc := c.review, c.nc // for the packets that follow
	r := &review{then: func() {
		c.review = answered
		c.forward(&mqtt.Publish{QoS: qos, ID: id}, &kept)
	}}
	c.review = r
	c.park()
	c.w.b.store.Notify(c.w.b.store.Last(), store.WakeFunc(func() {
		r.done.Store(true)
		nc.Wake()
	}))
}
