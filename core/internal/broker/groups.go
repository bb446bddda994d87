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
}

// member is a session's place in a group. The group's mutex guards it.
type member struct {
	group *group
	sub   *subscription
	slot  int  // in group.online, or -1
	busy  bool // it refused a message, and will say when it has room
}

func (b *Broker) newGroup(filter string) *group {
	g := &group{b: b, filter: filter}
	g.entry.Value = subscription{group: g, qos: 2, retainAsPublished: true}
	b.groups.byFilter[filter] = g
	_, topics, _ := mqtt.SplitShared(filter)
	b.index.Add(topics, &g.entry)
	return g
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
	g.members++
	if sub.client.queue != 0 {
		if g.backlog.Queue == 0 {
			g.backlog = session.NewBacklog(b.store.NewQueue(), store.Position{})
			b.store.Append(store.Group{Queue: g.backlog.Queue, Filter: filter})
		}
		g.persistent++
		g.target.Store(uint64(g.backlog.Queue))
	}
	return &member{group: g, sub: sub, slot: -1}
}

func (b *Broker) leave(m *member) {
	g := m.group
	g.setOnline(m, false)
	b.groups.mu.Lock()
	defer b.groups.mu.Unlock()
	g.mu.Lock()
	defer g.mu.Unlock()
	if m.sub.client.queue != 0 {
		if g.persistent--; g.persistent == 0 {
			g.target.Store(0)
		}
	}
	if g.members--; g.members == 0 {
		b.endGroup(g)
	}
}

func (b *Broker) endGroup(g *group) {
	g.ended = true
	delete(b.groups.byFilter, g.filter)
	_, topics, _ := mqtt.SplitShared(g.filter)
	b.index.Remove(topics, &g.entry)
	g.charge.Set(b.env.Budget, 0)
	if g.backlog.Queue != 0 {
		b.store.Append(store.DeleteQueue{Queue: g.backlog.Queue})
	}
}

// dropEmptyGroups ends the restored groups whose members were all clean sessions.
func (b *Broker) dropEmptyGroups() {
	for _, g := range b.groups.byFilter {
		if g.members == 0 {
			b.endGroup(g)
		}
	}
}

func (g *group) update(m *member, sub *subscription) {
	g.mu.Lock()
	defer g.mu.Unlock()
	m.sub = sub
}

// setOnline puts a member into the rotation or takes it out.
func (g *group) setOnline(m *member, online bool) {
	g.change(func() {
		if online && m.slot < 0 {
			m.busy, m.slot, g.online = false, len(g.online), append(g.online, m)
		} else if !online && m.slot >= 0 {
			last := len(g.online) - 1
			g.online[m.slot], g.online[last].slot = g.online[last], m.slot
			g.online[last], g.online, m.slot = nil, g.online[:last], -1
		}
	})
}

// resume notes that a busy member has room again.
func (g *group) resume(m *member) { g.change(func() { m.busy = false }) }
