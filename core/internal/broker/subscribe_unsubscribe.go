package broker

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/sdk/go/hook"
)

func (c *conn) onUnsubscribe(h mqtt.Header, packet []byte) error {
	var p mqtt.Unsubscribe
	if err := p.Decode(c.link.Version, h, packet); err != nil {
		return err
	}
	cl := c.client
	ack := mqtt.Suback{Type: mqtt.UNSUBACK, ID: p.ID, Reasons: make([]mqtt.Reason, len(p.Filters))}
	var lsn store.LSN
	for i, filter := range p.Filters {
		sub := cl.subs.get(filter)
		if sub == nil {
			ack.Reasons[i] = mqtt.NoSubscriptionExisted
			continue
		}
		// The removal is appended to the journal before the client leaves a group. In the other order, a crash could
		// keep the subscription but lose the group.
		c.mu.Lock()
		cl.session.CancelReplays(filter)
		if cl.queue != 0 {
			removal := store.Subscribe{Queue: cl.queue, Remove: true}
			removal.Filter = filter
			lsn = cl.session.AppendChanges(removal)
		}
		c.mu.Unlock()
		cl.unsubscribe(sub)
		if c.w.b.tracing() {
			c.w.b.traces.Subscription(cl.id, adminapi.TraceEvent{Step: adminapi.StepUnsubscribed, Topic: filter})
		}
		c.emitEvent(hook.EventUnsubscribed, hook.Event{Topic: filter})
	}
	c.mu.Lock()
	c.sendSuback(&ack, "", lsn)
	c.mu.Unlock()
	return nil
}
