package cluster

import (
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/store"
)

// The fields of Session and Group spell the first type out, since the type checker cannot follow an alias through a cycle.
type (
	subscription = routing.Subscription[Session, Group]
	// Matcher finds the persistent sessions and the groups that a message goes to.
	Matcher = routing.Matcher[Session, Group]
)

// NewMatcher returns scratch space for one goroutine.
func NewMatcher() Matcher {
	return routing.NewMatcher[Session, Group](func(s *Session) string { return s.clientID })
}

// Find looks up the subscriptions that m would match if it were applied now. Any goroutine may call it.
func (n *Node) Find(x *Matcher, m *store.Message) { x.Find(n.directory.Load().stored, m) }

// publish stores a message for the sessions and groups that it matches.
func (d *directory) publish(r *Publish, turn uint64) {
	m, x := r.Message, &d.matcher
	defer x.Reset()
	delivery := Delivery{Message: m, ClientID: r.ClientID, At: r.At, Published: true}
	d.targets = d.targets[:0]
	x.Find(d.stored, m)
	x.Match(m, r.ClientID)
	for i := range x.Recipients {
		switch to := &x.Recipients[i]; {
		case to.Group != nil:
			d.publishToGroup(to.Group, &delivery, turn)
		case to.QoS == 0: // it is not stored, and the session's node delivers it
		case !r.denies(to.Session):
			d.targets = append(d.targets, store.Target{Queue: to.Session.queue, DeliveryOptions: to.DeliveryOptions})
		case d.local(to.Session.claim.owner):
			delivery.Denied = append(delivery.Denied, Stored{to.Session.clientID, store.Target{Queue: to.Session.queue}})
		}
	}
	d.store(&delivery, d.targets, r.Retain)
}

// publishToGroup chooses the partition that stores the message, or at QoS 0 the one that delivers it.
func (d *directory) publishToGroup(g *Group, delivery *Delivery, turn uint64) {
	switch {
	case len(g.partitions) == 0: // the group ends with this batch
	case delivery.Message.QoS > 0:
		d.targets = append(d.targets, store.Target{Queue: d.choosePartition(g, nil, nil).queue})
	default:
		if p := g.pick(turn, d.servesQoS0); p != nil && d.local(p.owner) {
			delivery.Partitions = append(delivery.Partitions, p.queue)
		}
	}
}

// servesQoS0 reports whether a part has members, and is older than the entry at hand.
func (d *directory) servesQoS0(p *partition) bool {
	return hasOnlineMembers(p) && p.createdAt < d.applied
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
