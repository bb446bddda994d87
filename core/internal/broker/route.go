package broker

import (
	"hash/maphash"
	"slices"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// origin is what routing needs to know of a message's publisher.
type origin struct {
	clientID string
	// commitWith is committed together with the message.
	commitWith store.Record
	// barrier tells which of the publisher's earlier messages may not have gone onward yet.
	barrier orderBarrier
	// ignoreQuotas is set when there is nobody to refuse.
	ignoreQuotas bool
	// exactlyOnce is set for a message that came at QoS 2, whatever a transform has made of that.
	exactlyOnce bool
	// nodeLocal is set for a message that stays at this node, and out of the store if it is a retained one.
	nodeLocal bool
	// relayFull comes back set if the publisher is to wait for other nodes.
	relayFull bool
	// inPlace is set for a message that lasts until its connection ends the run.
	inPlace bool
	// canRetry is set if the publisher can route the message again later.
	canRetry bool
}

// retains reports whether m is to be kept in the store as its topic's retained message.
func (o *origin) retains(m *store.Message) bool { return m.Retain && !o.nodeLocal }

// orderBarrier is what a publisher's next message must stay behind to keep its order: the LSN at which
// the last message goes to everyone, and the one at which the last goes to persistent sessions.
// loose is the one at which the last goes to a group that was not storing its messages.
type orderBarrier struct{ all, persistent, volatileGroup store.LSN }

// routeResult is the result of routing. The message may be acknowledged once lsn is durable.
type routeResult struct {
	lsn     store.LSN
	reason  mqtt.Reason
	refusal incident.Kind
	// postponed asks a patient publisher to try again after the next commit.
	postponed bool
}

// route sends m to its subscribers, and updates from.follows. Those for whom it is stored get it
// from the committer. The rest get it at once, unless that would overtake an earlier message, or
// it is QoS 2 and in the journal: a crash before the commit would have it published again.
func (b *Broker) route(r *router, m *store.Message, from *origin, now store.Time) routeResult {
	if b.node != nil && !from.nodeLocal {
		return b.routeInCluster(r, m, from, now)
	}
	if from.retains(m) {
		r.endBatch(now)
		return b.routeRetained(r, m, from, now)
	}
	r.Find(b.index, m)
	runnable := b.canBatch(m, from)
	if runnable && r.addToBatch(m, now) {
		return routeResult{}
	}
	r.endBatch(now)
	stored := r.match(m, from.clientID)
	result := b.dispatch(r, m, from, stored, now)
	r.batch.open, r.batch.qos = runnable && !stored, m.QoS
	if !r.batch.open {
		r.Reset()
	}
	return result
}

func (b *Broker) routeRetained(r *router, m *store.Message, from *origin, now store.Time) routeResult {
	b.retained.Lock()
	defer b.retained.Unlock()
	defer r.Reset()
	shared := &b.retainedBarriers[maphash.Bytes(b.clients.seed, m.Topic)%uint64(len(b.retainedBarriers))]
	from.barrier = orderBarrier{max(from.barrier.all, shared.all), max(from.barrier.persistent, shared.persistent), max(from.barrier.volatileGroup, shared.volatileGroup)}
	r.Find(b.index, m)
	result := b.dispatch(r, m, from, r.match(m, from.clientID), now)
	*shared = from.barrier
	return result
}

func (b *Broker) dispatch(r *router, m *store.Message, from *origin, stored bool, now store.Time) (result routeResult) {
	if b.tracing() {
		b.traceRoute(r.Recipients, m, from)
	}
	if stored && b.hooks.Has(hook.AuthorizeReceive) {
		stored = r.dropRefused(m)
	}
	if b.limits.RefuseWhenFull && m.QoS > 0 && !from.ignoreQuotas && slices.ContainsFunc(r.Recipients, backlogFull) {
		return routeResult{reason: mqtt.QuotaExceeded, refusal: incident.BacklogFull}
	}
	if from.barrier.persistent != 0 && from.barrier.persistent <= b.store.Durable() {
		from.barrier = orderBarrier{}
	}
	// If the group has gained a persistent member since, that earlier message is stored only once it has come.
	if from.barrier.volatileGroup != 0 && from.canRetry && from.barrier.volatileGroup > b.store.Durable() && slices.ContainsFunc(r.Recipients, isStoringGroup) {
		return routeResult{postponed: true}
	}
	if changes := stored || from.retains(m) || from.commitWith != nil; changes || from.barrier.persistent != 0 {
		if result = b.journalIfNeeded(r, m, from, stored, changes, now); result.reason != mqtt.Success {
			return result
		}
	}
	r.unwrittenOutput += session.PrepareFanout(m, len(r.Recipients))
	for i := range r.Recipients {
		if to := &r.Recipients[i]; !to.AfterCommit {
			deliverTo(to, m, now)
		}
	}
	return result
}

func (b *Broker) routeOffLoop(m *store.Message, from *origin, now store.Time) routeResult {
	r, _ := b.routers.Get().(*router)
	defer b.routers.Put(r)
	return b.route(r, m, from, now)
}

func deliverTo(to *recipient, m *store.Message, now store.Time) {
	switch {
	case to.Session == nil:
		to.Group.Deliver(m, now)
	case to.AfterCommit:
		to.Session.deliverCommitted(m, &to.DeliveryOptions, now)
	default:
		to.Session.deliver(m, &to.DeliveryOptions, now)
	}
}

// journalIfNeeded appends the message if it changes the store, or has to wait its turn.
func (b *Broker) journalIfNeeded(r *router, m *store.Message, from *origin, stored, changes bool, now store.Time) routeResult {
	all := changes && (m.QoS == 2 || from.exactlyOnce) || from.barrier.all > b.store.Durable()
	later := false
	for i := range r.Recipients {
		to := &r.Recipients[i]
		to.AfterCommit = all || to.Queue != 0 || from.barrier.persistent != 0 && storageQueue(to.Subscription) != 0
		later = later || to.AfterCommit
	}
	if !changes && !later {
		return routeResult{}
	}
	retain := from.retains(m)
	if grows := stored || retain && len(m.Payload) > 0; grows && !from.ignoreQuotas {
		switch full := b.store.DiskFull(); {
		case full && m.QoS > 0:
			return routeResult{reason: mqtt.QuotaExceeded, refusal: incident.DiskFull}
		case full:
			b.reportNotRetained(from)
			retain = false
			if !later && from.commitWith == nil {
				return routeResult{}
			}
		}
	}

	p := b.newPublication(m, now)
	loose := p.addRecipients(r.Recipients)
	lsn := b.appendPublication(p, from, retain, all, later)
	if loose {
		from.barrier.volatileGroup = lsn
	}
	return routeResult{lsn: lsn}
}

func (b *Broker) reportNotRetained(from *origin) {
	b.reporter.Report(incident.DiskFull, "a QoS 0 message was forwarded but not retained", incident.Text("client", from.clientID))
}

func (b *Broker) appendPublication(p *publication, from *origin, retain, all, later bool) (lsn store.LSN) {
	if retain {
		p.RetainSeq, p.Origin = b.retained.NextSeq(), from.clientID
	}
	if from.commitWith != nil {
		lsn = b.store.Append(p, from.commitWith)
	} else {
		lsn = b.store.Append(p)
	}
	if retain {
		b.retained.Appended(p.Message, lsn, p.at)
	}
	if later {
		from.barrier.persistent = lsn
		if all {
			from.barrier.all = lsn
		}
	}
	return lsn
}

func isStoringGroup(to recipient) bool { return to.Group != nil && to.Queue != 0 }

func backlogFull(to recipient) bool {
	if to.Group != nil {
		return to.Group.BacklogFull()
	}
	return to.Queue != 0 && to.Session.backlogFull.Load()
}
