package broker

import (
	"hash/maphash"
	"slices"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// origin is what routing needs to know of a message's publisher.
type origin struct {
	// clientID is empty for a message from the admin API, a plugin or the embedding program.
	clientID string
	// commitWith is a record that must be committed together with the message, such as its QoS 2 packet id.
	commitWith store.Record
	// barrier covers the publisher's earlier messages that still wait for a commit. Routing updates it.
	barrier orderBarrier
	// ignoreQuotas is set for a will, which has no publisher left that could be refused.
	ignoreQuotas bool
	// exactlyOnce is set for a message that arrived at QoS 2, even if a transform has lowered its QoS.
	exactlyOnce bool
	// nodeLocal is set for a message that goes only to this node's subscribers, and is never stored as retained.
	nodeLocal bool
	// mayConsume is set by routing if any durable consumer exists, which may want the message even at QoS 0.
	mayConsume bool
	// relayFull is set by routing if the publisher must wait for room in another node's relay window.
	relayFull bool
	// inPlace is set if the message's bytes stay valid until the caller ends the router's fanoutBatch.
	inPlace bool
	// canRetry is set if the publisher can route the message again later; see routeResult.
	canRetry bool
	// lookup says whether the topic has a retained message. Routing sets notRetained if it has forwarded the message without
	// retaining it, because of Limits.MaxRetained. See quota_retained.go for both.
	lookup      topicLookup
	notRetained bool
}

// retains reports whether m is to be stored as its topic's retained message.
func (o *origin) retains(m *store.Message) bool { return m.Retain && !o.nodeLocal }

// mayStoreQoS0 reports whether a consumer or a bridge may want m stored, even if m is at QoS 0.
func (o *origin) mayStoreQoS0(m *store.Message) bool { return o.mayConsume || o.retains(m) }

// orderBarrier keeps a publisher's messages in order while some wait for an fsync. Each field is the journal batch that
// must commit before the next message may be delivered directly: to anyone, to persistent sessions, or to a shared
// group that had no persistent member at the time.
type orderBarrier struct{ all, persistent, volatileGroup store.LSN }

func (o orderBarrier) merge(other orderBarrier) orderBarrier {
	return orderBarrier{max(o.all, other.all), max(o.persistent, other.persistent), max(o.volatileGroup, other.volatileGroup)}
}

// routeResult is the result of routing. If reason is Success, the message may be acknowledged once lsn is durable.
type routeResult struct {
	lsn     store.LSN
	reason  mqtt.Reason
	refusal incident.Kind
	// postponed says that nothing has been done, and that the publisher is to try again after the next commit.
	postponed bool
	// search is set if nothing has been done, because the search for subscribers takes long. The publisher is to finish
	// the search, and then try again.
	search *longSearch
	// early says that the message has only been sent early, so that the LSN has yet to come from router.journalEarly.
	early bool
}

// route sends m to its subscribers. A subscriber for which m is stored gets it from the committer, unless m can be sent
// early; see route_early.go. Other subscribers get m at once, except in two cases that also wait for the commit: m would
// overtake an earlier message, or m is a QoS 2 message in the journal, which its client would publish again after a crash
// before the commit.
func (b *Broker) route(r *router, m *store.Message, from *origin, now store.Time) routeResult {
	if b.node != nil && !from.nodeLocal {
		r.work += hookWork
		return b.routeInCluster(r, m, from, now)
	}
	from.mayConsume = b.consumers.ownedCount.Load() > 0 && !from.nodeLocal
	if m.QoS > 0 || from.mayStoreQoS0(m) { // only such a message can be stored
		m.SetProvenance(store.Provenance{ID: b.store.NewMessageID(&r.ids, now), ReceivedAt: now, Publisher: from.clientID})
	}
	if from.retains(m) {
		r.endBatch(now)
		return b.routeRetained(r, m, from, now)
	}
	if search := b.find(r, m, from); search != nil {
		return routeResult{search: search}
	}
	canBatch := b.canBatch(m, from)
	if canBatch && r.addToBatch(m, now) {
		return routeResult{}
	}
	r.endBatch(now)
	admitted := admit(b, &r.Matcher, localSubscribers{b}, m, from)
	result := b.deliverAdmitted(r, m, from, admitted, now)
	// The later messages of a batch skip admission, so only a message for which it had nothing to decide opens one.
	r.batch.open, r.batch.qos = canBatch && admitted == admission{}, m.QoS
	if !r.batch.open {
		r.Reset()
	}
	return result
}

// find looks up the subscriptions that match m. If that takes long, and the publisher can try again, it returns the
// unfinished search.
func (b *Broker) find(r *router, m *store.Message, from *origin) *longSearch {
	if from.canRetry {
		return r.TryFind(b.index, m)
	}
	r.Find(b.index, m)
	return nil
}

// routeRetained routes a retained message under the retained lock, behind all earlier retained messages of its topic.
func (b *Broker) routeRetained(r *router, m *store.Message, from *origin, now store.Time) routeResult {
	b.retained.Lock()
	defer b.retained.Unlock()
	defer r.Reset()
	topicBarrier := &b.retainedBarriers[maphash.Bytes(b.clients.seed, m.Topic)%uint64(len(b.retainedBarriers))]
	from.barrier = from.barrier.merge(*topicBarrier)
	if search := b.find(r, m, from); search != nil {
		return routeResult{search: search}
	}
	result := b.deliverAdmitted(r, m, from, admit(b, &r.Matcher, localSubscribers{b}, m, from), now)
	*topicBarrier = from.barrier
	return result
}

// routeOffLoop is route for a caller that is not an event loop, and so has no router of its own.
func (b *Broker) routeOffLoop(m *store.Message, from *origin, now store.Time) routeResult {
	r, _ := b.routers.Get().(*router)
	defer b.routers.Put(r)
	if b.node == nil && from.retains(m) {
		r.Find(b.index, m) // in case that takes long; under the retained lock, the result is only brought up to date
	}
	result := b.route(r, m, from, now)
	if result.early {
		result.lsn = r.journalEarly(b.store)
	}
	return result
}

// deliverAdmitted carries out the admission of m: it appends m to the journal if that is needed, and delivers it to the
// recipients that need not wait for the commit.
func (b *Broker) deliverAdmitted(r *router, m *store.Message, from *origin, admitted admission, now store.Time) (result routeResult) {
	r.work += r.Examined / recipientsPerWork
	if admitted.refused {
		return routeResult{reason: mqtt.QuotaExceeded, refusal: admitted.refusal}
	}
	if from.barrier.persistent != 0 && from.barrier.persistent <= b.store.Durable() {
		from.barrier = orderBarrier{}
	}
	// An earlier message is on its way to a group's memory. If that group has gained a persistent member since, it will
	// store the earlier message only on arrival, so storing this one now would put it first.
	if earlier := from.barrier.volatileGroup; earlier != 0 && from.canRetry && earlier > b.store.Durable() &&
		slices.ContainsFunc(r.Recipients, isStoringGroup) {
		return routeResult{postponed: true}
	}
	if admitted.stored && maySendEarly(m, from, r.Recipients) {
		admitted.stored = r.sendEarly(m, now)
		result.early = !admitted.stored && !admitted.retain
	}
	if writes := admitted.stored || admitted.retain || from.commitWith != nil; writes || from.barrier.persistent != 0 {
		r.journalEarly(b.store) // first, to keep the publisher's order in the journal
		result.lsn = b.journalIfNeeded(r, m, from, writes, admitted.retain, now)
	}
	r.unwrittenOutput += session.PrepareFanout(m, len(r.Recipients))
	for i := range r.Recipients {
		if to := &r.Recipients[i]; !to.AfterCommit {
			deliverTo(to, m, now)
		}
	}
	return result
}

func isStoringGroup(to recipient) bool { return to.Group != nil && to.Queue != 0 }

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
