package broker

import "github.com/weirmq/weir/core/internal/store"

// journalIfNeeded marks the recipients that must wait for a commit. It appends m to the journal if there are any, or if
// m writes to the store, and updates the publisher's barrier. It returns the LSN, or 0 if it has appended nothing.
func (b *Broker) journalIfNeeded(r *router, m *store.Message, from *origin, writes, retain bool, now store.Time) (lsn store.LSN) {
	allWait := writes && (m.QoS == 2 || from.exactlyOnce) || from.barrier.all > b.store.Durable()
	anyWaits := false
	for i := range r.Recipients {
		to := &r.Recipients[i]
		to.AfterCommit = allWait || to.Queue != 0 || from.barrier.persistent != 0 && mayAwaitCommit(to.Subscription)
		anyWaits = anyWaits || to.AfterCommit
	}
	if !writes && !anyWaits {
		return 0
	}

	var record store.Record
	var p *store.Publish
	volatileGroupWaits := false
	if anyWaits {
		waiting := &publication{b: b, at: now}
		waiting.Targets, waiting.stored = waiting.firstTarget[:0], waiting.firstStored[:0]
		record, p, volatileGroupWaits = waiting, &waiting.Publish, waiting.addRecipients(r.Recipients)
	} else {
		p = new(store.Publish)
		record = p
	}
	p.Message = m.Keep()
	if retain {
		p.RetainSeq = b.retained.NextSeq()
	}
	switch {
	case from.commitWith != nil:
		lsn = b.store.Append(record, from.commitWith)
	case m.QoS == 0 && !anyWaits: // a retained message that is not acknowledged
		lsn = b.store.AppendDeferred(record)
	default:
		lsn = b.store.Append(record)
	}
	if retain {
		b.retained.Appended(p.Message, lsn, now)
		b.countRetained(m, from, lsn)
	}

	if anyWaits {
		from.barrier.persistent = lsn
	}
	if anyWaits && allWait {
		from.barrier.all = lsn
	}
	if volatileGroupWaits {
		from.barrier.volatileGroup = lsn
	}
	return lsn
}

// publication is a single broker's record for a message, with the recipients that get the message once it is committed.
type publication struct {
	store.Publish
	b  *Broker
	at store.Time
	// stored has the subscription for each of the Targets.
	stored []*subscription
	// deferred has the recipients that do not store the message, and wait only to keep the order.
	deferred []recipient

	// These arrays spare a message with one target two allocations.
	firstTarget [1]store.Target
	firstStored [1]*subscription
}

// addRecipients adds the recipients that wait for the commit. It reports whether one of them is a group that will keep
// a QoS 1 or 2 message in memory.
func (p *publication) addRecipients(recipients []recipient) (volatileGroup bool) {
	for _, to := range recipients {
		if to.Queue != 0 {
			p.Targets = append(p.Targets, store.Target{Queue: to.Queue, DeliveryOptions: to.DeliveryOptions})
			p.stored, p.Extra = append(p.stored, to.Subscription), p.Extra+4*len(to.IDs)
		} else if to.AfterCommit {
			p.deferred, p.Extra = append(p.deferred, to), p.Extra+64+4*len(to.IDs)
			volatileGroup = volatileGroup || to.Group != nil && to.QoS > 0
		}
	}
	return volatileGroup
}

// Committed runs on the committer, before the publisher is acknowledged.
func (p *publication) Committed() {
	now := p.at.AfterCommit(p.b.now().wall)
	for i, to := range p.stored {
		switch e := (store.Entry{Message: p.Message, DeliveryOptions: p.Targets[i].DeliveryOptions, Ref: p.Targets[i].Ref}); {
		case !e.Stored(): // the queue has been deleted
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
