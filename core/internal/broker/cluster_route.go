package broker

import (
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
