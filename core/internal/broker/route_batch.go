package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// fanoutBatch holds consecutive messages of one read that go to the same recipients and need no disk. The first message
// is delivered at once. The others are delivered together, so that each recipient is matched, locked and loaded into the
// CPU cache once for all of them.
//
// Reusing the recipients is correct even if a subscription changes meanwhile, because all the messages had arrived before
// the first was matched. A batch ends before its connection does anything else, so no acknowledgement for its messages
// is written before they are delivered.
type fanoutBatch struct {
	open     bool
	qos      mqtt.QoS
	messages []store.Message // they borrow the input
}

// maxFanoutBatch bounds how long a recipient is locked.
const maxFanoutBatch = 64

// inPlace reports whether all of m's bytes lie in the packet p. Otherwise some are in scratch space that the next packet
// will overwrite.
func inPlace(m *store.Message, p *mqtt.Publish) bool {
	return same(m.Topic, p.Topic) && same(m.Payload, p.Payload) && same(m.Properties, p.Properties)
}

func same(a, b []byte) bool { return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0]) }

// canBatch reports whether m may be part of a fanoutBatch, provided that none of its recipients stores it.
func (b *Broker) canBatch(m *store.Message, from *origin) bool {
	return from.inPlace && !m.Retain && from.commitWith == nil && from.barrier.persistent == 0 && len(m.Payload) < store.LargeMessage &&
		(m.QoS == 0 || !b.limits.RefuseWhenFull) && !b.tracing()
}

// addToBatch adds m to the open batch if it has the same QoS and matches the same filters, and reports whether it did.
// Find must have been called for m.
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
	to.ExpiresAt, to.QoS, to.SampledAt, to.Provenance = m.ExpiresAt, m.QoS, m.SampledAt, m.Provenance
	to.CharactersChecked = m.CharactersChecked
	r.unwrittenOutput += session.PrepareFanout(to, len(r.Recipients))
	r.work += len(r.Recipients) / recipientsPerWork
	return true
}

// endBatch delivers the messages of the open batch, if there is one, and closes it.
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

func (cl *client) deliverAll(messages []store.Message, options *store.DeliveryOptions, now store.Time) {
	cl.mu.Lock()
	for i := range messages {
		cl.session.Deliver(&messages[i], options, now)
	}
	cl.mu.Unlock()
}
