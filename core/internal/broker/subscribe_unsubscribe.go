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
	ack := mqtt.Suback{Type: mqtt.UNSUBACK, ID: p.ID, Reasons: make([]mqtt.Reason, len(p.Filters))}
	var lsn store.LSN
	c.inParts(0, len(p.Filters), func(first, end int) {
		c.w.work += end - first
		for i := first; i < end; i++ {
			if sub := c.client.subs.get(p.Filters[i]); sub != nil {
				lsn = c.removeSubscription(sub)
			} else {
				ack.Reasons[i] = mqtt.NoSubscriptionExisted
			}
		}
		if end == len(p.Filters) {
			c.mu.Lock()
			c.sendSuback(&ack, "", lsn)
			c.mu.Unlock()
		}
	})
	return nil
}

// removeSubscription ends one of the client's subscriptions, and returns the LSN of that change.
func (c *conn) removeSubscription(sub *clientSubscription) (lsn store.LSN) {
	cl := c.client
	// The removal is appended to the journal before the client leaves a group. In the other order, a crash could keep the
	// subscription but lose the group.
	c.mu.Lock()
	cl.session.CancelReplays(sub.filter)
	if cl.queue != 0 {
		removal := store.Subscribe{Queue: cl.queue, Remove: true}
		removal.Filter = sub.filter
		lsn = cl.session.AppendChanges(removal)
	}
	c.mu.Unlock()
	cl.unsubscribe(sub)
	if c.w.b.tracing() {
		c.w.b.traces.Subscription(cl.id, adminapi.TraceEvent{Step: adminapi.StepUnsubscribed, Topic: sub.filter})
	}
	c.emitEvent(hook.EventUnsubscribed, hook.Event{Topic: sub.filter})
	return lsn
}
