package broker

import "github.com/weirmq/weir/core/internal/store"

// publication is a message in the journal, with those who get it when it is committed.
type publication struct {
	store.Publish
	b        *Broker
	at       store.Time
	stored   []*subscription // one for each of Targets
	deferred []recipient

	firstTarget [1]store.Target
	firstStored [1]*subscription
}

func (b *Broker) newPublication(m *store.Message, now store.Time) *publication {
	p := &publication{b: b, at: now}
	p.Message, p.Targets, p.stored = m.Keep(), p.firstTarget[:0], p.firstStored[:0]
	return p
}

func (p *publication) addTarget(to *subscription, queue store.QueueID, terms store.Terms) {
	p.Targets, p.stored = append(p.Targets, store.Target{Queue: queue, Terms: terms}), append(p.stored, to)
	p.Extra += 4 * len(terms.IDs)
}

// Committed runs on the committer, before the publisher is acknowledged.
func (p *publication) Committed() {
	// A commit of ordinary length does not count against an expiry interval, which is in seconds.
	now := p.b.now().wall
	if now < p.at.Plus(1) {
		now = p.at
	}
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
