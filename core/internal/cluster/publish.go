package cluster

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// matcher is the scratch space for one message.
type matcher struct {
	sets    []*topic.Set[subscription]
	targets []store.Target
	number  uint64
}

// publish stores a message for the sessions and groups that it matches.
func (d *directory) publish(r *Publish, turn uint64) {
	m, x := r.Message, &d.matcher
	delivery := Delivery{Message: m, ClientID: r.ClientID, At: r.At, Published: true}
	x.sets, x.targets = d.stored.Match(x.sets[:0], string(m.Topic)), x.targets[:0]
	x.number++
	for _, set := range x.sets {
		for sub := range set.All() {
			switch g := sub.group; {
			case g == nil:
				x.add(sub, r)
			case len(g.partitions) == 0: // it ends with this batch
			case m.QoS > 0:
				x.targets = append(x.targets, store.Target{Queue: d.choosePartition(g, nil, nil).queue})
			default:
				if p := g.pick(turn, d.servesQoS0); p != nil && d.local(p.owner) {
					delivery.Partitions = append(delivery.Partitions, p.queue)
				}
			}
		}
	}
	kept := x.targets[:0]
	for _, t := range x.targets {
		if t.QoS > 0 || d.partitions[t.Queue] != nil {
			kept = append(kept, t)
		}
	}
	d.store(&delivery, kept, r.Retain)
}

// servesQoS0 reports whether a part has members, and is older than the entry at hand.
func (d *directory) servesQoS0(p *partition) bool {
	return hasOnlineMembers(p) && p.createdAt < d.applied
}

// add gives a session one copy, at the highest QoS of its subscriptions and with all their identifiers.
func (x *matcher) add(sub *subscription, r *Publish) {
	s, m := sub.session, r.Message
	if m.QoS == 0 || sub.noLocal && s.clientID == r.ClientID {
		return
	}
	if s.matched != x.number {
		s.matched, s.target = x.number, len(x.targets)
		x.targets = append(x.targets, store.Target{Queue: s.queue})
	}
	t := &x.targets[s.target]
	t.QoS, t.Retain = max(t.QoS, min(m.QoS, sub.qos)), t.Retain || m.Retain && sub.retainAsPublished
	if sub.id[0] != 0 {
		t.IDs = append(t.IDs, sub.id[0])
	}
}

func (d *directory) forward(r Forward) {
	from := d.partitions[r.From]
	if from == nil {
		return
	}
	switch to := d.choosePartition(from.group, from, r.Tried); {
	case r.Message.QoS > 0:
		d.store(&Delivery{Message: r.Message}, []store.Target{{Queue: to.queue, DeliveryOptions: store.DeliveryOptions{IDs: r.Tried}}}, false)
	case to != from && d.local(to.owner):
		d.steps = append(d.steps, step{delivery: Delivery{Message: r.Message, Partitions: []store.QueueID{to.queue}, Tried: r.Tried}})
	}
}

// returned tells a part's node of the messages that a session, at any node, has given back.
func (d *directory) returned(r *store.Return) {
	d.updateBacklogBytes(r.Session)
	d.updateBacklogBytes(r.Group)
	if len(r.Moved) == 0 || !d.local(d.partitions[r.Group].owner) {
		return
	}
	var delivery Delivery
	for _, ref := range r.Moved {
		delivery.Stored = append(delivery.Stored, Stored{Target: store.Target{Queue: r.Group, Ref: ref}})
	}
	d.steps = append(d.steps, step{delivery: delivery})
}

func (d *directory) store(delivery *Delivery, targets []store.Target, retain bool) {
	if len(targets) > 0 || retain {
		p := &store.Publish{Message: delivery.Message, Targets: targets, Origin: delivery.ClientID}
		if retain {
			p.RetainSeq = 1
		}
		d.replica.Apply(p)
		delivery.RetainSeq = p.RetainSeq
	}
	for _, t := range targets {
		d.updateBacklogBytes(t.Queue)
		if s := d.sessions[t.Queue]; s != nil && d.local(s.claim.owner) {
			delivery.Stored = append(delivery.Stored, Stored{s.clientID, t})
		} else if s == nil && d.local(d.partitions[t.Queue].owner) {
			delivery.Stored = append(delivery.Stored, Stored{Target: t})
		}
	}
	d.steps = append(d.steps, step{delivery: *delivery})
}

// Overfull reports whether m would join a backlog of limit bytes or more.
func (n *Node) Overfull(m *store.Message, limit int64) bool {
	for _, set := range n.directory.Load().stored.Match(nil, string(m.Topic)) {
		for sub := range set.All() {
			if sub.group != nil && sub.group.bytes.Load() >= limit || sub.qos > 0 && sub.session.bytes.Load() >= limit {
				return true
			}
		}
	}
	return false
}
