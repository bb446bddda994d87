package broker

import "github.com/weirmq/weir/core/internal/store"

// A holder is an offline persistent session with a group's QoS 1 messages in flight, whether or
// not it is still a member. It keeps them, to resend, only for as long as no member is online.
// The client's methods here need the shard's lock.

// hold makes the client a holder in the groups that its flight names.
func (cl *client) hold(flight store.Flight) {
	for _, id := range flight.Groups {
		cl.b.groups.mu.Lock()
		g := cl.b.groups.byQueue[id]
		cl.b.groups.mu.Unlock()
		if g == nil {
			continue
		}
		a := cl.needAside()
		a.holds = append(a.holds, g)
		g.change(func() {
			if g.holders == nil {
				g.holders = map[*client]struct{}{}
			}
			if g.holders[cl] = struct{}{}; len(g.online) > 0 {
				g.takeBack(cl)
			}
		})
	}
}

// stopHolding gives the messages back, or lets the client keep them. Either must come before
// its flight is next read, or its queue deleted.
func (cl *client) stopHolding(giveBack bool) {
	a := cl.aside.Load()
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
	t.group.change(func() {
		for _, ref := range t.Moved {
			t.group.pushStored(store.Entry{Ref: ref}, 0)
			size += int64(ref.Size)
		}
	})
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

// GiveBack implements session.Owner.
func (cl *client) GiveBack(m *store.Message, group store.QueueID) store.Record {
	return &giveBack{store.Publish{Message: m, Targets: []store.Target{{Queue: group}}}, cl.b}
}

func (r *giveBack) Committed() {
	to := r.Targets[0]
	r.b.groups.mu.Lock()
	g := r.b.groups.byQueue[to.Queue]
	r.b.groups.mu.Unlock()
	if g != nil && to.Ref.Stored() {
		g.enqueued(store.Entry{Message: r.Message, Ref: to.Ref}, r.b.now().wall)
	}
}
