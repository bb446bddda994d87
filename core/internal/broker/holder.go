package broker

import (
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
)

// A holder is an offline persistent session with a group's QoS 1 messages in flight, whether or
// not it is still a member. It keeps them, to resend, only for as long as no member is online.
// The client's methods here need the shard's lock.

// hold makes the client a holder in the groups that its flight names.
func (cl *client) hold(flight store.Inflight) {
	for _, id := range flight.Groups {
		g := cl.b.groupOf(id)
		if g == nil && cl.b.node != nil {
			a := cl.ensureExtra()
			a.holdsAfar = append(a.holdsAfar, id)
		}
		if g == nil {
			continue
		}
		a := cl.ensureExtra()
		a.holds = append(a.holds, g)
		g.change(func() {
			if g.holders == nil {
				g.holders = map[*client]struct{}{}
			}
			g.holders[cl] = struct{}{}
			if g.attended() {
				g.takeBack(cl)
			}
		})
	}
}

// stopHolding gives the messages back, or lets the client keep them. Either must come before
// its flight is next read, or its queue deleted.
func (cl *client) stopHolding(giveBack bool) {
	a := cl.extra.Load()
	if a == nil {
		return
	}
	for _, g := range a.holds {
		g.change(func() {
			if _, holds := g.holders[cl]; holds && giveBack {
				g.takeBack(cl)
			}
			delete(g.holders, cl)
		})
	}
	a.holds = nil
	if giveBack {
		cl.giveBackAfar()
	}
	a.holdsAfar = nil
}

// giveBackAfar is for the messages of parts at other nodes, which cannot ask for them.
func (cl *client) giveBackAfar() {
	if a := cl.extra.Load(); a != nil {
		for _, part := range a.holdsAfar {
			cl.b.store.Append(&takeBack{Return: store.Return{Session: cl.queue, Group: part}, client: cl})
		}
		a.holdsAfar = nil
	}
}

func (g *group) takeAllBack() {
	for holder := range g.holders {
		g.takeBack(holder)
	}
}

func (g *group) takeBack(from *client) {
	delete(g.holders, from)
	g.b.store.Append(&takeBack{Return: store.Return{Session: from.queue, Group: g.backlog.Queue}, group: g, client: from})
}

type takeBack struct {
	store.Return
	group  *group
	client *client
}

func (t *takeBack) Committed() {
	var size int64
	for _, ref := range t.Moved {
		size += int64(ref.Size)
	}
	if t.client.b.node == nil { // in a cluster, the directory tells the group
		t.group.change(func() {
			for _, ref := range t.Moved {
				t.group.pushStored(store.Entry{Ref: ref}, 0)
			}
		})
	}
	t.client.mu.Lock()
	defer t.client.mu.Unlock()
	t.client.session.Returned(len(t.Moved), size)
	t.client.checkBacklog()
}

// giveBack is a group's message that its persistent member may no longer be sent.
type giveBack struct {
	store.Publish
	b *Broker
}

// RequeueRecord implements session.Owner.
func (cl *client) RequeueRecord(m *store.Message, group store.QueueID) store.Record {
	if cl.b.node != nil {
		return cluster.NewForward(group, m, nil)
	}
	return &giveBack{store.Publish{Message: m, Targets: []store.Target{{Queue: group}}}, cl.b}
}

func (r *giveBack) Committed() {
	to := r.Targets[0]
	if g := r.b.groupOf(to.Queue); g != nil && to.Ref.Stored() {
		g.enqueued(store.Entry{Message: r.Message, Ref: to.Ref}, r.b.now().wall)
	}
}
