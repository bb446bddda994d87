package broker

import (
	"sync"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// groups finds shared subscription groups by their full filter, and guards their membership.
// A group lasts as long as it has a member.
type groups struct {
	mu       sync.Mutex
	byFilter map[string]*group
	byQueue  map[store.QueueID]*group
}

// member is a session's place in a group. The group's mutex guards it.
type member struct {
	group   *group
	sub     *subscription
	slot    int  // in group.online, or -1
	counted bool // among those online, in a cluster
	busy    bool // it refused a message, and will say when it has room
	// refused has the numbers of the last placings that hooks denied it.
	refused [2]uint64
}

func (b *Broker) newGroup(filter string) *group {
	g := &group{b: b, filter: filter, members: map[*member]struct{}{}}
	g.entry.Value = subscription{group: g, qos: 2, retainAsPublished: true}
	b.groups.byFilter[filter] = g
	if _, topics, _ := mqtt.SplitShared(filter); b.node == nil {
		b.index.Add(topics, &g.entry)
	} else {
		g.part = new(part)
	}
	return g
}

func (b *Broker) groupOf(queue store.QueueID) *group {
	b.groups.mu.Lock()
	defer b.groups.mu.Unlock()
	return b.groups.byQueue[queue]
}

// join makes an offline member. With a persistent member, the group stores its messages.
func (b *Broker) join(filter string, sub *subscription) *member {
	b.groups.mu.Lock()
	defer b.groups.mu.Unlock()
	g := b.groups.byFilter[filter]
	if g == nil {
		g = b.newGroup(filter)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	m := &member{group: g, sub: sub, slot: -1}
	g.members[m] = struct{}{}
	if sub.client.queue != 0 && g.part == nil {
		if g.backlog.Queue == 0 {
			g.backlog = session.NewBacklog(b.store.NewQueue(), store.Position{})
			b.groups.byQueue[g.backlog.Queue] = g
			b.store.Append(store.Group{Queue: g.backlog.Queue, Filter: filter})
		}
		g.persistent++
		g.persistReturned(b.now().wall)
		g.persist(b.now().wall)
		g.target.Store(uint64(g.backlog.Queue)) // last, or a new message could be stored ahead of those
	}
	return m
}

func (b *Broker) leave(m *member) {
	g := m.group
	g.disconnected(m)
	b.groups.mu.Lock()
	defer b.groups.mu.Unlock()
	g.change(func() {
		if m.sub.client.queue != 0 && g.part == nil {
			g.persistent--
			if g.persistent == 0 {
				g.target.Store(0)
			}
		}
		delete(g.members, m)
		if len(g.members) == 0 && (g.part == nil || g.part.queue == 0) {
			b.endGroup(g)
		}
	})
}

func (b *Broker) endGroup(g *group) {
	g.ended = true
	if b.groups.byFilter[g.filter] == g {
		delete(b.groups.byFilter, g.filter)
	}
	g.charge.Set(b.env.Budget, 0)
	if g.part != nil {
		return
	}
	_, topics, _ := mqtt.SplitShared(g.filter)
	b.index.Remove(topics, &g.entry)
	if g.backlog.Queue != 0 {
		delete(b.groups.byQueue, g.backlog.Queue)
		b.store.Append(store.DeleteQueue{Queue: g.backlog.Queue})
	}
}

// dropEmptyGroups ends the restored groups whose members were all clean sessions.
func (b *Broker) dropEmptyGroups() {
	for _, g := range b.groups.byFilter {
		if len(g.members) == 0 {
			b.endGroup(g)
		}
	}
}

func (g *group) update(m *member, sub *subscription) {
	g.mu.Lock()
	defer g.mu.Unlock()
	m.sub = sub
}

// connected puts a member into the rotation, or tells that its profile has changed. What offline members were holding is now better
// off with the group.
func (g *group) connected(m *member) {
	g.change(func() {
		clear(m.refused[:])
		if m.slot < 0 {
			m.busy, m.slot, g.online = false, len(g.online), append(g.online, m)
		}
		g.count(m, true)
		g.eased()
		g.takeAllBack()
	})
}

// resume notes that a busy member has room again.
func (g *group) resume(m *member) {
	g.change(func() {
		m.busy = false
		g.eased()
	})
}

// disconnected takes a member out of the rotation.
func (g *group) disconnected(m *member) {
	g.change(func() {
		g.count(m, false)
		if m.slot >= 0 {
			last := len(g.online) - 1
			g.online[m.slot], g.online[last].slot = g.online[last], m.slot
			g.online[last], g.online, m.slot = nil, g.online[:last], -1
		}
	})
}

// memberships returns the client's places in groups.
func (cl *client) memberships(yield func(*member) bool) {
	for sub := range cl.subs.all {
		if sub.member != nil && !yield(sub.member) {
			return
		}
	}
}
