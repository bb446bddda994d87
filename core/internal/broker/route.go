package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// origin is what routing needs to know of a message's publisher.
type origin struct {
	clientID string
	// with is committed together with the message.
	with store.Record
	// follows is the LSN of an earlier message of the publisher that may not have gone onward yet.
	follows store.LSN
	// insist is set when there is nobody to refuse.
	insist bool
}

// routed is the result of routing. The message may be acknowledged once lsn is durable.
type routed struct {
	lsn      store.LSN
	deferred bool
	reason   mqtt.Reason
	refusal  incident
}

// sharedSize is the payload size from which one copy for all receivers beats one each.
const sharedSize = 16 << 10

// route sends m to its subscribers. Persistent sessions get it from the journal, once it is on
// disk. The rest get it at once, unless it is QoS 2 and in the journal: a crash before the
// commit would have it published again, and so doubled.
func (b *Broker) route(r *router, m *store.Message, from *origin, now store.Time) (result routed) {
	if m.Retain {
		b.retainMu.Lock()
		defer b.retainMu.Unlock()
	}
	defer r.reset()
	stored := r.match(b.index, m, from.clientID)
	behind := from.follows != 0 && from.follows > b.store.Durable()
	if stored > 0 || m.Retain || from.with != nil || behind {
		if result = b.journal(r, m, from, stored, behind); result.deferred || result.reason != mqtt.Success {
			return result
		}
	}
	if len(r.recipients) > 1 && len(m.Payload) >= sharedSize {
		m.Keep()
	}
	r.produced += len(r.recipients) * m.Size()
	for i := range r.recipients {
		if to := &r.recipients[i]; to.queue == 0 {
			to.deliver(m, now)
		}
	}
	return result
}

func (b *Broker) routeOffLoop(m *store.Message, from *origin, now store.Time) routed {
	r, _ := b.routers.Get().(*router)
	defer b.routers.Put(r)
	return b.route(r, m, from, now)
}

func (to *recipient) deliver(m *store.Message, now store.Time) {
	if to.client != nil {
		to.client.deliver(m, &to.Terms, now)
	} else {
		to.group.deliver(m, now)
	}
}

// journal appends the message, for its stored recipients and to be retained.
func (b *Broker) journal(r *router, m *store.Message, from *origin, stored int, behind bool) routed {
	retain := m.Retain
	if !from.insist {
		if grows := stored > 0 || retain && len(m.Payload) > 0; grows && b.store.Full() {
			if m.QoS > 0 {
				return routed{reason: mqtt.QuotaExceeded, refusal: diskFull}
			}
			b.reporter.report(diskFull, "a QoS 0 message was forwarded but not retained", text("client", from.clientID))
			retain = false
		}
		if b.limits.RefuseWhenFull && slices.ContainsFunc(r.recipients, recipient.full) {
			return routed{reason: mqtt.QuotaExceeded, refusal: backlogFull}
		}
	}

	p := &publication{b: b}
	p.Message, p.Targets, p.stored = m.Keep(), p.firstTarget[:0], p.firstStored[:0]
	result := routed{deferred: behind || m.QoS == 2}
	for i := range r.recipients {
		if to := &r.recipients[i]; to.queue != 0 {
			p.Targets, p.stored = append(p.Targets, store.Target{Queue: to.queue, Terms: to.Terms}), append(p.stored, to.subscription)
		} else if result.deferred {
			p.deferred = append(p.deferred, *to)
		}
	}
	p.Extra = 48 * len(p.deferred)
	if retain {
		b.retainStamp++
		p.Stamp, p.Origin = b.retainStamp, from.clientID
	}
	if from.with != nil {
		result.lsn = b.store.Append(p, from.with)
	} else {
		result.lsn = b.store.Append(p)
	}
	if retain {
		b.retainLSN = result.lsn
	}
	return result
}

func (to recipient) full() bool {
	if to.group != nil {
		return to.QoS > 0 && to.group.backlogFull.Load()
	}
	return to.queue != 0 && to.client.backlogFull.Load()
}

// publication is a message in the journal, with those who get it when it is committed.
type publication struct {
	store.Publish
	b        *Broker
	stored   []*subscription // one for each of Targets
	deferred []recipient

	firstTarget [1]store.Target
	firstStored [1]*subscription
}

// Committed runs on the committer, before the publisher is acknowledged.
func (p *publication) Committed() {
	now := p.b.now().wall
	for i, to := range p.stored {
		switch e := (store.Entry{Message: p.Message, Terms: p.Targets[i].Terms, Ref: p.Targets[i].Ref}); {
		case !e.Stored():
		case to.client != nil:
			to.client.enqueued(e, now)
		default:
			to.group.enqueued(e, now)
		}
	}
	for i := range p.deferred {
		p.deferred[i].deliver(p.Message, now)
	}
}
