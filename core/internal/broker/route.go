package broker

import (
	"hash/maphash"
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// origin is what routing needs to know of a message's publisher.
type origin struct {
	clientID string
	// with is committed together with the message.
	with store.Record
	// follows tells which of the publisher's earlier messages may not have gone onward yet.
	follows trail
	// insist is set when there is nobody to refuse.
	insist bool
	// exactlyOnce is set for a message that came at QoS 2, whatever a transform has made of that.
	exactlyOnce bool
	// local is set for a message that stays at this node, and out of the store if it is a retained one.
	local bool
	// crowded comes back set if the publisher is to wait for other nodes.
	crowded bool
	// inPlace is set for a message that lasts until its connection ends the run.
	inPlace bool
	// patient is set if the publisher can route the message again later.
	patient bool
}

// retains reports whether m is to be kept in the store as its topic's retained message.
func (o *origin) retains(m *store.Message) bool { return m.Retain && !o.local }

// trail is what a publisher's next message must stay behind to keep its order: the LSN at which
// the last message goes to everyone, and the one at which the last goes to persistent sessions.
// loose is the one at which the last goes to a group that was not storing its messages.
type trail struct{ all, persistent, loose store.LSN }

// routed is the result of routing. The message may be acknowledged once lsn is durable.
type routed struct {
	lsn     store.LSN
	reason  mqtt.Reason
	refusal incident
	// postponed asks a patient publisher to try again after the next commit.
	postponed bool
}

// route sends m to its subscribers, and updates from.follows. Those for whom it is stored get it
// from the committer. The rest get it at once, unless that would overtake an earlier message, or
// it is QoS 2 and in the journal: a crash before the commit would have it published again.
func (b *Broker) route(r *router, m *store.Message, from *origin, now store.Time) routed {
	if b.node != nil && !from.local {
		return b.routeInCluster(r, m, from, now)
	}
	if from.retains(m) {
		r.endRun(now)
		return b.routeRetained(r, m, from, now)
	}
	r.lookUp(b.index, m)
	runnable := b.runnable(m, from)
	if runnable && r.join(m, now) {
		return routed{}
	}
	r.endRun(now)
	stored := r.match(m, from.clientID)
	result := b.distribute(r, m, from, stored, now)
	if r.run.open, r.run.qos = runnable && !stored, m.QoS; !r.run.open {
		r.reset()
	}
	return result
}

func (b *Broker) routeRetained(r *router, m *store.Message, from *origin, now store.Time) routed {
	b.retainMu.Lock()
	defer b.retainMu.Unlock()
	defer r.reset()
	shared := &b.retainTrails[maphash.Bytes(b.clients.seed, m.Topic)%uint64(len(b.retainTrails))]
	from.follows = trail{max(from.follows.all, shared.all), max(from.follows.persistent, shared.persistent), max(from.follows.loose, shared.loose)}
	r.lookUp(b.index, m)
	result := b.distribute(r, m, from, r.match(m, from.clientID), now)
	*shared = from.follows
	return result
}

func (b *Broker) distribute(r *router, m *store.Message, from *origin, stored bool, now store.Time) (result routed) {
	if b.tracing() {
		b.traceRoute(r.recipients, m, from)
	}
	if stored && b.hooks.Has(hook.AuthorizeReceive) {
		stored = r.dropRefused(m)
	}
	if b.limits.RefuseWhenFull && m.QoS > 0 && !from.insist && slices.ContainsFunc(r.recipients, recipient.full) {
		return routed{reason: mqtt.QuotaExceeded, refusal: backlogFull}
	}
	if from.follows.persistent != 0 && from.follows.persistent <= b.store.Durable() {
		from.follows = trail{}
	}
	// If the group has gained a persistent member since, that earlier message is stored only once it has come.
	if from.follows.loose != 0 && from.patient && from.follows.loose > b.store.Durable() && slices.ContainsFunc(r.recipients, recipient.storingGroup) {
		return routed{postponed: true}
	}
	if changes := stored || from.retains(m) || from.with != nil; changes || from.follows.persistent != 0 {
		if result = b.journal(r, m, from, stored, changes, now); result.reason != mqtt.Success {
			return result
		}
	}
	r.produced += session.PrepareFanout(m, len(r.recipients))
	for i := range r.recipients {
		if to := &r.recipients[i]; !to.later {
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
	switch {
	case to.client == nil:
		to.group.deliver(m, now)
	case to.later:
		to.client.deliverCommitted(m, &to.DeliveryOptions, now)
	default:
		to.client.deliver(m, &to.DeliveryOptions, now)
	}
}

// journal appends the message if it changes the store, or has to wait its turn.
func (b *Broker) journal(r *router, m *store.Message, from *origin, stored, changes bool, now store.Time) routed {
	all := changes && (m.QoS == 2 || from.exactlyOnce) || from.follows.all > b.store.Durable()
	later := false
	for i := range r.recipients {
		to := &r.recipients[i]
		to.later = all || to.queue != 0 || from.follows.persistent != 0 && to.storage() != 0
		later = later || to.later
	}
	if !changes && !later {
		return routed{}
	}
	retain := from.retains(m)
	if grows := stored || retain && len(m.Payload) > 0; grows && !from.insist {
		switch full := b.store.DiskFull(); {
		case full && m.QoS > 0:
			return routed{reason: mqtt.QuotaExceeded, refusal: diskFull}
		case full:
			b.reportNotRetained(from)
			if retain = false; !later && from.with == nil {
				return routed{}
			}
		}
	}

	p := b.newPublication(m, now)
	loose := p.addRecipients(r.recipients)
	lsn := b.submit(p, from, retain, all, later)
	if loose {
		from.follows.loose = lsn
	}
	return routed{lsn: lsn}
}

func (b *Broker) reportNotRetained(from *origin) {
	b.reporter.report(diskFull, "a QoS 0 message was forwarded but not retained", text("client", from.clientID))
}

func (b *Broker) submit(p *publication, from *origin, retain, all, later bool) (lsn store.LSN) {
	if retain {
		b.retainStamp++
		p.RetainSeq, p.Origin = b.retainStamp, from.clientID
	}
	if from.with != nil {
		lsn = b.store.Append(p, from.with)
	} else {
		lsn = b.store.Append(p)
	}
	if retain {
		b.noteRetained(p.Message, lsn, p.at)
	}
	if later {
		if from.follows.persistent = lsn; all {
			from.follows.all = lsn
		}
	}
	return lsn
}

func (to recipient) storingGroup() bool { return to.group != nil && to.queue != 0 }

func (to recipient) full() bool {
	if to.group != nil {
		return to.group.backlogFull.Load()
	}
	return to.queue != 0 && to.client.backlogFull.Load()
}
