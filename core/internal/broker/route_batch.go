package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// fanoutBatch is the messages of one read that follow each other to the same recipients, and touch no
// disk. The first is delivered at once. The rest go together, so that each recipient is found,
// locked and brought into the cache once for all of them.
//
// They had all arrived when the first was matched, so a subscription that has changed since is
// no earlier than they are. A run ends before its connection does anything else, and so before
// any of them is acknowledged on the wire.
type fanoutBatch struct {
	open     bool
	qos      mqtt.QoS
	messages []store.Message // they borrow the input
}

// maxFanoutBatch bounds how long a recipient is locked.
const maxFanoutBatch = 64

// inPlace reports whether m lies wholly in the packet p, and not in scratch space that the next one will use.
func inPlace(m *store.Message, p *mqtt.Publish) bool {
	return same(m.Topic, p.Topic) && same(m.Payload, p.Payload) && same(m.Properties, p.Properties)
}

func same(a, b []byte) bool { return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0]) }

// canBatch reports whether m may be part of a run, if none of its recipients stores it.
func (b *Broker) canBatch(m *store.Message, from *origin) bool {
	return from.inPlace && !m.Retain && from.commitWith == nil && from.barrier.persistent == 0 && len(m.Payload) < store.LargeMessage &&
		(m.QoS == 0 || !b.limits.RefuseWhenFull) && !b.tracing()
}

// addToBatch adds m, for which lookUp has been called, to the run if it belongs there.
func (r *router) addToBatch(m *store.Message, now store.Time) bool {
	if !r.batch.open || m.QoS != r.batch.qos || !r.SameAsLast() {
		return false
	}
	if len(r.batch.messages) == maxFanoutBatch {
		r.deliverBatch(now)
	}
	n := len(r.batch.messages)
	r.batch.messages = slices.Grow(r.batch.messages, 1)[:n+1]
	to := &r.batch.messages[n]
	to.Topic, to.Payload, to.Properties = m.Topic, m.Payload, m.Properties
	to.ExpiresAt, to.QoS, to.SampledAt = m.ExpiresAt, m.QoS, m.SampledAt
	r.unwrittenOutput += session.PrepareFanout(to, len(r.Recipients))
	return true
}

func (r *router) endBatch(now store.Time) {
	if r.batch.open {
		r.deliverBatch(now)
		r.batch.open = false
		r.Reset()
	}
}

func (r *router) deliverBatch(now store.Time) {
	messages := r.batch.messages
	if len(messages) == 0 {
		return
	}
	for i := range r.Recipients {
		to := &r.Recipients[i]
		if to.Session != nil {
			to.Session.deliverAll(messages, &to.DeliveryOptions, now)
			continue
		}
		for j := range messages {
			to.Group.Deliver(&messages[j], now)
		}
	}
	clear(messages)
	r.batch.messages = messages[:0]
}

func (cl *client) deliverAll(messages []store.Message, t *store.DeliveryOptions, now store.Time) {
	cl.mu.Lock()
	for i := range messages {
		cl.session.Deliver(&messages[i], t, now)
	}
	cl.mu.Unlock()
}
