package broker

import (
	"cmp"
	"iter"
	"slices"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// In a cluster, a message that is acknowledged or retained goes to the journal as it is, and every node
// routes it when it applies it. So does one that must not overtake such a message, and from.follows.all is
// the last of either kind. The rest are relayed.

// needsJournal reports whether m needs the journal for its own sake.
func (o *origin) needsJournal(m *store.Message) bool {
	return m.QoS > 0 || o.exactlyOnce || o.commitWith != nil || o.retains(m)
}

func (b *Broker) routeInCluster(r *router, m *store.Message, from *origin, now store.Time) routeResult {
	logs, retain := from.needsJournal(m), from.retains(m)
	if logs && !from.ignoreQuotas {
		switch full := b.replication.diskFull(); {
		case m.QoS > 0 && b.limits.RefuseWhenFull && b.node.Overfull(m, b.limits.MaxBacklog):
			return routeResult{reason: mqtt.QuotaExceeded, refusal: incident.BacklogFull}
		case !full || retain && len(m.Payload) == 0:
		case m.QoS > 0:
			return routeResult{reason: mqtt.QuotaExceeded, refusal: incident.DiskFull}
		case retain:
			b.reportNotRetained(from)
			logs, retain = from.exactlyOnce, false
		}
	}
	if !logs && from.barrier.all <= b.store.Durable() {
		return b.relay(r, m, from, now)
	}
	r.endBatch(now)
	records := []store.Record{cluster.NewPublish(m, from.clientID, retain, now), from.commitWith}
	if from.commitWith == nil {
		records = records[:1]
	}
	from.barrier.all = b.store.Append(records...)
	if logs {
		from.barrier.persistent = from.barrier.all
	}
	return routeResult{lsn: from.barrier.all}
}

func (b *Broker) relay(r *router, m *store.Message, from *origin, now store.Time) routeResult {
	relayed := b.node.Relay(&r.relay, m, borrow.String(m.Topic), from.barrier.all != 0)
	from.relayFull = relayed.WindowFull
	if relayed.ShedFor != "" {
		b.reporter.Report(incident.RelayShed, "the node is not taking them", incident.Text("node", relayed.ShedFor))
	}
	for _, queue := range r.relay.Partitions {
		b.deliverToPart(queue, m, nil, now)
	}
	return b.route(r, m, &origin{clientID: from.clientID, nodeLocal: true, inPlace: from.inPlace}, now)
}

// routedInCluster slows a publisher that has to be. One whose messages are in the journal only
// because each follows the last waits once, and so gets back to relaying.
func (c *conn) routedInCluster(from *origin) {
	if from.relayFull {
		c.ensureCommits().relayFull = true
	}
	if durable := c.w.b.store.Durable(); from.barrier.all > durable && from.barrier.persistent <= durable {
		c.ensureCommits().awaited = from.barrier.all
	}
}

func (b *Broker) deliverToPart(queue store.QueueID, m *store.Message, tried []uint32, now store.Time) {
	if g := b.groups.ByQueue(queue); g != nil {
		g.DeliverAtMostOnce(m, tried, now)
	}
}

func (h host) Relayed(messages iter.Seq2[*store.Message, store.QueueID]) {
	r, _ := h.routers.Get().(*router)
	defer h.routers.Put(r)
	now := h.now().wall
	for m, part := range messages {
		if part != 0 {
			h.deliverToPart(part, m, nil, now)
		} else {
			h.route(r, m, &origin{nodeLocal: true, inPlace: true}, now)
		}
	}
	r.endBatch(now)
}

func (h host) Deliver(d *cluster.Delivery) {
	now := d.At.AfterCommit(h.now().wall)
	if d.Published {
		h.deliverLive(d, now)
	}
	for _, queue := range d.Partitions {
		h.deliverToPart(queue, d.Message, d.Tried, now)
	}
	for _, to := range d.Stored {
		e := store.Entry{Message: d.Message, DeliveryOptions: to.DeliveryOptions, Ref: to.Ref}
		if to.ClientID == "" {
			if g := h.groups.ByQueue(to.Queue); g != nil {
				g.Enqueued(e, now)
			}
			continue
		}
		sh := h.clients.lock(to.ClientID)
		if cl := sh.clients[to.ClientID]; cl != nil && cl.queue == to.Queue {
			cl.enqueued(e, now)
		}
		sh.mu.Unlock()
	}
}

func compareQueue(s cluster.Stored, queue store.QueueID) int { return cmp.Compare(s.Queue, queue) }

// deliverLive serves the subscribers for whom the directory has not stored the message.
func (h host) deliverLive(d *cluster.Delivery, now store.Time) {
	r, _ := h.routers.Get().(*router)
	defer h.routers.Put(r)
	defer r.Reset()
	if d.RetainSeq != 0 {
		h.retained.Lock()
		defer h.retained.Unlock()
		h.retained.SetSeq(d.RetainSeq)
	}
	slices.SortFunc(d.Stored, func(a, b cluster.Stored) int { return compareQueue(a, b.Queue) })
	r.Find(h.index, d.Message)
	r.match(d.Message, d.ClientID)
	if h.tracing() {
		h.traceRoute(r.Recipients, d.Message, &origin{clientID: d.ClientID})
	}
	for i := range r.Recipients {
		// A persistent subscription changes here before it does in the directory, whose word counts.
		to := &r.Recipients[i]
		if queue := to.Session.queue; queue != 0 {
			if _, stored := slices.BinarySearchFunc(d.Stored, queue, compareQueue); stored {
				continue
			}
			to.QoS = 0
		}
		to.AfterCommit = true
		deliverTo(to, d.Message, now)
	}
}

// waitsForCluster is the part of mustWait that only a cluster has.
func (c *conn) waitsForCluster(next mqtt.Header) bool {
	if l := c.commits; l != nil && l.relayFull {
		l.relayFull = !c.w.b.node.CanRelay(c.nc)
		if l.relayFull {
			return true
		}
	}
	// A message finds its receivers only when it is applied. So a change of subscriptions waits for the client's earlier
	// ones, and for all that any node had acknowledged when it was sent; and its later ones wait for the change.
	switch {
	case next.Type == mqtt.PUBLISH:
		if l := c.ensureCommits(); !l.fenced {
			l.fenced = true
			c.w.b.node.Fence()
		}
		return !c.checkDurable(c.commits.subscribeLSN)
	case next.Type != mqtt.SUBSCRIBE && next.Type != mqtt.UNSUBSCRIBE:
		return false
	case c.ensureCommits().caughtUp:
		return !c.checkDurable(c.commits.barrier.all)
	}
	c.commits.caughtUp, c.commits.awaited = true, c.w.b.store.Append(cluster.Barrier{})
	return !c.checkDurable(c.commits.awaited)
}
