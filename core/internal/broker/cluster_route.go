package broker

import (
	"context"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// In a cluster, a message at QoS 1 or 2, a retained one, or one for a durable consumer, is appended to the journal without
// its recipients, and every node finds them when it applies the record. Any other message is relayed straight to the nodes that want it, unless it
// would overtake a message of its publisher in the journal: then it is appended too.
//
// So a publisher's barrier has a simpler meaning here. all covers its last message in the journal, and persistent its
// last one that needed the journal for its own sake.

// needsJournal reports whether m needs a cluster's journal for its own sake. retain says whether m is to be retained.
func (o *origin) needsJournal(m *store.Message, retain bool) bool {
	return m.QoS > 0 || o.exactlyOnce || o.commitWith != nil || retain
}

func (b *Broker) routeInCluster(r *router, m *store.Message, from *origin, now store.Time) routeResult {
	var admitted admission
	var denials []cluster.Denial
	from.mayConsume = b.node.HasConsumers()
	if from.needsJournal(m, from.retains(m)) || from.mayConsume { // any other message is admitted by each node that gets it
		admitted, denials = b.admitInCluster(r, m, from)
	}
	if admitted.refused {
		return routeResult{reason: mqtt.QuotaExceeded, refusal: admitted.refusal}
	}
	needsJournal := from.needsJournal(m, admitted.retain) || admitted.stored
	if !needsJournal && from.barrier.all <= b.store.Durable() {
		return b.relay(r, m, from, now)
	}
	r.endBatch(now)
	records := []store.Record{cluster.NewPublish(m, from.clientID, admitted.retain, now, denials...), from.commitWith}
	if from.commitWith == nil {
		records = records[:1]
	}
	from.barrier.all = b.store.Append(records...)
	if admitted.retain {
		b.countRetained(m, from, from.barrier.all)
	}
	if needsJournal {
		from.barrier.persistent = from.barrier.all
	}
	return routeResult{lsn: from.barrier.all}
}

// relay sends a QoS 0 message to the other nodes that want it, and delivers it at this one.
func (b *Broker) relay(r *router, m *store.Message, from *origin, now store.Time) routeResult {
	// The embedding program has no barrier between its calls, so any of its messages may follow one in the log.
	followsLog := from.barrier.all != 0 || from.clientID == ""
	relayed := b.node.Relay(&r.relay, m, borrow.String(m.Topic), followsLog)
	from.relayFull = relayed.WindowFull
	if relayed.ShedFor != "" {
		b.reporter.Report(incident.RelayShed, "the node is not taking them", incident.Text("node", relayed.ShedFor))
	}
	for _, queue := range r.relay.Partitions {
		b.deliverToPartition(queue, m, nil, now)
	}
	return b.route(r, m, &origin{clientID: from.clientID, nodeLocal: true, inPlace: from.inPlace}, now)
}

// awaitRelay is the backpressure for a publisher that is not a connection. It returns once all relay windows have room.
func (b *Broker) awaitRelay(ctx context.Context) error {
	for {
		room := make(store.Signal)
		if b.node.CanRelay(room) {
			return nil
		}
		if err := b.store.Await(ctx, room); err != nil {
			b.node.CancelWait(room)
			return err
		}
	}
}

// routedInCluster pauses the publisher if a peer's relay window is full. It also pauses it for one commit if its QoS 0
// messages use the journal only to stay behind an earlier one. Otherwise each would drag in the next, and the publisher
// would never return to the direct relay.
func (c *conn) routedInCluster(from *origin) {
	if from.relayFull {
		c.ensureCommits().relayFull = true
	}
	if durable := c.w.b.store.Durable(); from.barrier.all > durable && from.barrier.persistent <= durable {
		c.ensureCommits().awaited = from.barrier.all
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
	// A message finds its receivers only when it is applied. So a SUBSCRIBE or UNSUBSCRIBE waits for the client's earlier
	// messages, and for all that any node had acknowledged when it arrived. The client's later messages wait for it in turn.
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
