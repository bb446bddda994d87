package broker

import (
	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// Subscribers see the $SYS topics as retained, but their values stay in memory: an idle broker writes nothing
// to disk, and no stale value survives a restart.

// maxSysFilters is how many filters of one SUBSCRIBE are sent the current $SYS values. There is a limit because the
// values are sent under the retained lock. It is several times the number of $SYS topics. Further filters get the
// values at the next refresh.
const maxSysFilters = 256

// refreshSys publishes new values to the $SYS topics, if SysInterval has passed.
func (b *Broker) refreshSys(now instant) {
	if !b.sysMeter.Due(now.uptime) {
		return
	}
	values := b.sysMeter.Measure(b.Stats(), now.uptime)
	b.retained.Lock()
	b.sysValues = values
	b.retained.Unlock()
	for _, m := range values {
		b.routeOffLoop(m, &origin{nodeLocal: true}, now.wall)
	}
}

// sendSysValues gives a new subscription the current values. The caller holds the retained lock and the client's mutex.
func (cl *client) sendSysValues(sub store.Subscription, now store.Time) {
	options := store.DeliveryOptions{Retain: true}
	if sub.ID != 0 {
		options.IDs = []uint32{sub.ID}
	}
	for _, m := range cl.b.sysValues {
		if matches, _ := topic.Seek(sub.Filter, borrow.String(m.Topic)); matches {
			cl.session.Deliver(m, &options, now)
		}
	}
}
