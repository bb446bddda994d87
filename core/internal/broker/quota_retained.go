package broker

import (
	"context"
	"fmt"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// At Limits.MaxRetained, a retained message is stored only if it replaces another. Retained topics are not indexed in memory,
// so the publisher then waits while the read pool looks the topic up. Below the limit, nothing is read, except for
// a topic longer than store.LongTopic. Such topics take memory, so they have a limit of their own; see longTopicBudget.

// topicLookup is what a publisher knows of the retained message of a topic.
type topicLookup uint8

const (
	notLookedUp topicLookup = iota
	topicExists
	topicIsNew
	topicIsNewAndTooLong // long topics have used their memory
)

// retainedFull reports whether one more retained topic might exceed the limit.
func (b *Broker) retainedFull() bool {
	return b.quotas.newRetained.Sum(b.store.Durable())+b.store.Retained() >= b.limits.MaxRetained
}

// longTopicBudget returns the memory that long retained topics may take. It is in proportion to Limits.MaxRetained, so that
// it follows the machine's memory as that limit does.
func (b *Broker) longTopicBudget() int64 { return max(min(b.limits.MaxRetained, 1<<40)*16, 1<<20) }

// mayLackRoom reports whether the retained message m might not fit if its topic is new.
func (b *Broker) mayLackRoom(m *store.Message, lookup topicLookup) bool {
	return len(m.Payload) > 0 && b.limits.MaxRetained != 0 && lookup != topicExists &&
		(len(m.Topic) > store.LongTopic && lookup != topicIsNew || b.retainedFull())
}

// explainRetainedLimit explains the incident RetainedLimit.
func (b *Broker) explainRetainedLimit() string {
	if b.retainedFull() {
		return fmt.Sprintf("the broker has its limit of %d retained messages; raise max_retained", b.limits.MaxRetained)
	}
	return explainBudget("long retained topics", "max_retained", b.longTopicBudget())
}

// countRetained notes that m has been appended to the journal at lsn, to be retained.
func (b *Broker) countRetained(m *store.Message, from *origin, lsn store.LSN) {
	if b.limits.MaxRetained != 0 && len(m.Payload) > 0 && from.lookup != topicExists {
		b.quotas.newRetained.Add(lsn, 1)
	}
}

// admitRetained applies Limits.MaxRetained to a message that is to be retained, and returns the admission so far. A QoS 0
// message and a will have no acknowledgement that could refuse them, so they are forwarded without being retained.
func (b *Broker) admitRetained(m *store.Message, from *origin) admission {
	switch {
	case !b.mayLackRoom(m, from.lookup):
	case from.lookup == notLookedUp && from.ignoreQuotas: // the limit has been reached since lookUpWill
	case from.lookup == notLookedUp, m.QoS > 0 && !from.ignoreQuotas:
		return admission{refused: true, refusal: incident.RetainedLimit}
	default:
		if b.reporter.Count(incident.RetainedLimit) {
			b.reporter.WriteLine(incident.RetainedLimit, "the message was forwarded but not retained: "+b.explainRefusal(incident.RetainedLimit),
				incident.Text("client", from.clientID), topicAttr(m))
		}
		from.notRetained = true
		return admission{}
	}
	return admission{retain: true}
}

// needsLookup reports whether a message has been refused only because its topic has not been looked up.
func (o *origin) needsLookup(result *routeResult) bool {
	return result.reason != mqtt.Success && result.refusal == incident.RetainedLimit && o.lookup == notLookedUp
}

// lookUpRetained finds out whether a topic has a retained message, and calls done on a goroutine of the read pool. topic
// must stay valid until then.
//
// A topic that is not found is looked up again once the earlier changes are committed. In a cluster, that includes the
// changes that other nodes have acknowledged.
func (b *Broker) lookUpRetained(topic []byte, done func(topicLookup)) {
	look := func(after store.LSN, notFound func() error) {
		b.reads.After(after, func() error {
			found, err := b.store.HasRetained(topic)
			switch {
			case err != nil:
				return err
			case !found:
				return notFound()
			}
			done(topicExists)
			return nil
		})
	}
	isNew := func() error {
		result := topicIsNew
		if len(topic) > store.LongTopic {
			used, err := b.store.LongKeyBytes()
			if err != nil {
				return err
			}
			if used >= b.longTopicBudget() {
				result = topicIsNewAndTooLong
			}
		}
		done(result)
		return nil
	}
	look(0, func() error {
		look(b.retainedChangesLSN(), isNew)
		return nil
	})
}

// retainedChangesLSN returns an LSN that covers every change to a retained message so far.
func (b *Broker) retainedChangesLSN() store.LSN {
	if b.node != nil {
		return b.store.Append(cluster.Barrier{})
	}
	b.retained.Lock()
	defer b.retained.Unlock()
	return b.retained.LSN()
}

// routeAfterLookup pauses the connection until the topic of a message has been looked up, and routes the message then.
func (c *conn) routeAfterLookup(qos mqtt.QoS, id uint16, kept store.Message) {
	var found topicLookup
	wait, nc := c.suspend(func() {
		c.ensureCommits().lookup = found
		c.routeAndAck(&mqtt.Publish{QoS: qos, ID: id}, &kept)
	}), c.nc
	c.w.b.lookUpRetained(kept.Topic, func(result topicLookup) {
		found = result
		wait.done.Store(true)
		nc.Wake()
	})
}

// lookup returns the result of routeAfterLookup for the message that the connection is routing.
func (c *conn) lookup() topicLookup {
	if c.commits == nil {
		return notLookedUp
	}
	return c.commits.lookup
}

// awaitLookup is lookUpRetained for a publisher that is not a connection.
func (b *Broker) awaitLookup(ctx context.Context, m *store.Message) (topicLookup, error) {
	var found topicLookup
	done := make(store.Signal)
	b.lookUpRetained(m.Keep().Topic, func(result topicLookup) {
		found = result
		done.Wake()
	})
	if err := b.store.Await(ctx, done); err != nil {
		return notLookedUp, err
	}
	return found, nil
}

// willLookup is the lookup of the topic of a will that is due. The shard's lock guards it.
type willLookup struct {
	will   *store.Will
	result topicLookup
	// waiting has the connections whose CONNECT for this client id waits for the result.
	waiting store.WaiterSet
}

// willLookup returns the lookup for the client's present will, or nil. It needs the shard's lock.
func (cl *client) willLookup() *willLookup {
	if extra := cl.extra.Load(); extra != nil && extra.willLookup != nil && extra.willLookup.will == cl.will {
		return extra.willLookup
	}
	return nil
}

// lookUpWill reports whether the will can be routed, as far as Limits.MaxRetained goes. If not, its topic is being looked up,
// and runDueActions runs afterwards. It needs the shard's lock.
func (cl *client) lookUpWill() bool {
	b, m := cl.b, cl.will.Message
	if lookup := cl.willLookup(); lookup != nil {
		return lookup.result != notLookedUp
	}
	if !m.Retain || !b.mayLackRoom(m, notLookedUp) {
		return true
	}
	lookup := &willLookup{will: cl.will}
	cl.ensureExtra().willLookup = lookup
	b.lookUpRetained(m.Topic, func(result topicLookup) {
		sh := b.clients.lock(cl.id)
		lookup.result = result
		sh.mu.Unlock()
		lookup.waiting.Close()
		b.pacer.Queue(cl.takeTurn)
	})
	return false
}

// takeWillLookup returns the result of lookUpWill, and forgets it. It needs the shard's lock.
func (cl *client) takeWillLookup() topicLookup {
	lookup := cl.willLookup()
	if lookup == nil {
		return notLookedUp
	}
	cl.extra.Load().willLookup = nil
	return lookup.result
}
