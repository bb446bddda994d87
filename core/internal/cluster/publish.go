package cluster

import (
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/store"
)

// The fields of Session and Group spell out routing.Subscription instead of using the alias below, because the type
// checker cannot follow an alias through a cycle of types.
type (
	subscription = routing.Subscription[Session, Group]
	// Matcher finds the persistent sessions and the groups that a message goes to.
	Matcher = routing.Matcher[Session, Group]
)

// NewMatcher returns a Matcher, which only one goroutine may use at a time.
func NewMatcher() Matcher {
	return routing.NewMatcher[Session, Group](func(s *Session) string { return s.clientID })
}

// Find looks up the subscriptions that m would match if it were applied now. Any goroutine may call it.
func (n *Node) Find(matcher *Matcher, m *store.Message) { matcher.Find(n.directory.Load().stored, m) }

// applyPublish stores a message for the persistent sessions and the groups that it matches, and records its delivery.
func (d *directory) applyPublish(r *Publish, turn uint64) {
	m, matcher := r.Message, &d.matcher
	defer matcher.Reset()
	delivery := Delivery{Message: m, ClientID: r.ClientID, At: r.At, Published: true}
	d.targets = d.targets[:0]
	matcher.Find(d.stored, m)
	matcher.Match(m, r.ClientID)
	consumed := false
	for i := range matcher.Recipients {
		to := &matcher.Recipients[i]
		if to.QoS0 != store.StoreNoQoS0 { // only the subscriptions of bridges and consumers have another policy
			consumed = consumed || to.Session.Consumer() != nil
			if m.QoS == 0 && to.QoS0.Stores(m) {
				to.QoS = 1
			}
		}
		switch {
		case to.Group != nil:
			d.publishToGroup(to.Group, &delivery, turn)
		case to.QoS == 0: // the message is not stored, and the session's owner delivers it directly
		case !r.denies(to.Session):
			d.targets = append(d.targets, store.Target{Queue: to.Session.queue, DeliveryOptions: to.DeliveryOptions})
		case d.isLocal(to.Session.claim.owner):
			delivery.Denied = append(delivery.Denied, Stored{to.Session.clientID, store.Target{Queue: to.Session.queue}})
		}
	}
	if len(d.targets) > 0 || r.Retain || consumed {
		delivery.Message = m.WithProvenance(store.Provenance{ID: d.replica.NewMessageID(r.At), ReceivedAt: r.At, Publisher: r.ClientID})
	}
	d.storeMessage(&delivery, d.targets, r.Retain)
}

// publishToGroup chooses the partition that stores the message. At QoS 0 it chooses the partition that delivers the
// message without storing it.
func (d *directory) publishToGroup(g *Group, delivery *Delivery, turn uint64) {
	switch {
	case len(g.partitions) == 0: // the group ends with this batch
	case delivery.Message.QoS > 0:
		d.targets = append(d.targets, store.Target{Queue: d.choosePartition(g, nil, nil).queue})
	default:
		if p := g.pick(turn, d.servesQoS0); p != nil && d.isLocal(p.owner) {
			delivery.Partitions = append(delivery.Partitions, p.queue)
		}
	}
}

// servesQoS0 reports whether a partition can take a QoS 0 message. It needs an online member, and must have been
// created by an earlier entry, since the host learns of a new partition only after the current entry's deliveries.
func (d *directory) servesQoS0(p *partition) bool {
	return hasOnlineMembers(p) && p.createdAt < d.applied
}

// applyForward chooses a partition for a forwarded message. A QoS 0 message is dropped if no other partition can take
// it.
func (d *directory) applyForward(r Forward) {
	from := d.partitions[r.From]
	if from == nil {
		return
	}
	switch to := d.choosePartition(from.group, from, r.Tried); {
	case r.Message.QoS > 0:
		target := store.Target{Queue: to.queue, DeliveryOptions: store.DeliveryOptions{IDs: r.Tried}}
		d.storeMessage(&Delivery{Message: r.Message}, []store.Target{target}, false)
	case to != from && d.isLocal(to.owner):
		delivery := Delivery{Message: r.Message, Partitions: []store.QueueID{to.queue}, Tried: r.Tried}
		d.steps = append(d.steps, step{delivery: delivery})
	}
}

// applyReturn handles unacknowledged messages that a session, at any node, has returned to a partition. If this node
// owns the partition, it records a delivery that tells the host about them.
func (d *directory) applyReturn(r *store.ReturnToGroup) {
	d.updateBacklogBytes(r.Session)
	d.updateBacklogBytes(r.Group)
	if len(r.Moved) == 0 || !d.isLocal(d.partitions[r.Group].owner) {
		return
	}
	delivery := Delivery{ExpiresFrom: r.ExpiresFrom}
	for _, ref := range r.Moved {
		delivery.Stored = append(delivery.Stored, Stored{Target: store.Target{Queue: r.Group, Ref: ref}})
	}
	d.steps = append(d.steps, step{delivery: delivery})
}

// storeMessage stores a message in the target queues, and as a retained message if retain is set. It then records the
// delivery, with the targets that this node owns.
func (d *directory) storeMessage(delivery *Delivery, targets []store.Target, retain bool) {
	if len(targets) > 0 || retain {
		p := &store.Publish{Message: delivery.Message, Targets: targets}
		if retain {
			p.RetainSeq = 1 // Apply replaces any value but 0 with the next number
		}
		d.replica.Apply(p)
		delivery.RetainSeq = p.RetainSeq
	}
	for _, t := range targets {
		d.updateBacklogBytes(t.Queue)
		if s := d.sessions[t.Queue]; s != nil && d.isLocal(s.claim.owner) {
			delivery.Stored = append(delivery.Stored, Stored{s.clientID, t})
		} else if s == nil && d.isLocal(d.partitions[t.Queue].owner) {
			delivery.Stored = append(delivery.Stored, Stored{Target: t})
		}
	}
	d.steps = append(d.steps, step{delivery: *delivery})
}
