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

// addRecipients takes those that store the message or get it later. It reports whether a group gets it later, above QoS 0.
func (p *publication) addRecipients(recipients []recipient) (loose bool) {
	for _, to := range recipients {
		if to.Queue != 0 {
			p.addTarget(to.Subscription, to.Queue, to.DeliveryOptions)
		} else if to.AfterCommit {
			p.deferred, p.Extra = append(p.deferred, to), p.Extra+64+4*len(to.IDs)
			loose = loose || to.Group != nil && to.QoS > 0
		}
	}
	return loose
}

func (p *publication) addTarget(to *subscription, queue store.QueueID, terms store.DeliveryOptions) {
	p.Targets, p.stored = append(p.Targets, store.Target{Queue: queue, DeliveryOptions: terms}), append(p.stored, to)
	p.Extra += 4 * len(terms.IDs)
}

// Committed runs on the committer, before the publisher is acknowledged.
func (p *publication) Committed() {
	now := p.at.AfterCommit(p.b.now().wall)
	for i, to := range p.stored {
		switch e := (store.Entry{Message: p.Message, DeliveryOptions: p.Targets[i].DeliveryOptions, Ref: p.Targets[i].Ref}); {
		case !e.Stored():
		case to.Session != nil:
			to.Session.enqueued(e, now)
		default:
			to.Group.Enqueued(e, now)
		}
	}
	for i := range p.deferred {
		deliverTo(&p.deferred[i], p.Message, now)
	}
}
