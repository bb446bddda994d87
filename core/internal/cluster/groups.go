package cluster

import (
	"cmp"
	"slices"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// Group is a shared subscription. It lasts while it has a persistent member, or one that is online.
type Group struct {
	filter     string
	persistent int
	partitions []*partition // by queue
	// touched says that the entry at hand has changed it, and arrived that a member has come online.
	touched, memberConnected bool

	inStored  topic.Entry[routing.Subscription[Session, Group]]
	inRelayed topic.Entry[relayInterest]

	// These are for any goroutine.
	bytes        atomic.Int64
	relayTargets atomic.Pointer[[]relayTarget]
	turn         atomic.Uint64
}

// BacklogBytes returns the size of the messages in all the group's partitions. Any goroutine may call it.
func (g *Group) BacklogBytes() int64 { return g.bytes.Load() }

// partition is a queue of a group, at one node. Each of the group's messages goes to one part.
type partition struct {
	queue   store.QueueID
	group   *Group
	owner   *member
	primary bool
	// createdAt is the entry that made it, or 0 if it was restored. Its node can take QoS 0 for it only after that one.
	createdAt uint64
	// online counts its members, and persistent those of them with a persistent session.
	online, persistent int
	stalled            bool
	bytes              int64
}

// relayTarget is a part with online members, as those who relay messages see it. The turns below end are its own, or an earlier seat's.
type relayTarget struct {
	peer      *peer
	queue     store.QueueID
	createdAt uint64
	end       uint64
}

// touchGroup returns a group that is about to change.
func (d *directory) touchGroup(filter string) *Group {
	g := d.groups[filter]
	if g == nil {
		g = &Group{filter: filter}
		g.inStored.Value, g.inRelayed.Value.group, d.groups[filter] = routing.ForGroup[Session](g), g, g
		g.relayTargets.Store(new([]relayTarget))
		d.stored.Add(topicsOf(filter), &g.inStored)
		d.relayed.Add(topicsOf(filter), &g.inRelayed)
	}
	if !g.touched {
		g.touched, g.memberConnected, d.touched = true, false, append(d.touched, g)
	}
	return g
}

func (g *Group) primaryAt(m *member) *partition {
	if i := slices.IndexFunc(g.partitions, func(p *partition) bool { return p.owner == m && p.primary }); i >= 0 {
		return g.partitions[i]
	}
	return nil
}

func (d *directory) partitionsOf(m *member) (parts []*partition) {
	for _, p := range d.partitions {
		if p.owner == m {
			parts = append(parts, p)
		}
	}
	slices.SortFunc(parts, func(a, b *partition) int { return cmp.Compare(a.queue, b.queue) })
	return parts
}

func (d *directory) newPartition(g *Group, owner *member) *partition {
	d.lastPartition++
	p := &partition{queue: d.lastPartition, group: g, owner: owner, primary: true, createdAt: d.applied}
	g.partitions, d.partitions[p.queue] = append(g.partitions, p), p
	d.replica.Apply(store.Group{Queue: p.queue, Filter: g.filter})
	d.savePartition(p)
	return p
}

func (d *directory) applyPartitionStatus(from *member, r PartitionStatus) {
	g := d.touchGroup(r.Filter)
	p := g.primaryAt(from)
	if p == nil && r.Online > 0 {
		p = d.newPartition(g, from)
	}
	if p != nil {
		d.confirm = d.confirm || p.online != r.Online
		g.memberConnected = g.memberConnected || r.Online > p.online
		p.online, p.persistent, p.stalled = r.Online, r.Persistent, r.Stalled
		d.savePartition(p)
	}
}

func (d *directory) deletePartition(queue store.QueueID) {
	at, _ := d.replica.Position(queue)
	if p := d.partitions[queue]; p != nil && !p.primary && at.Entries == 0 && len(p.group.partitions) > 1 && !d.hasInflight(queue) {
		d.endPartition(p)
	}
}

// hasInflight reports whether a session may yet give a message back to a part.
func (d *directory) hasInflight(queue store.QueueID) bool {
	for id := range d.sessions {
		if at, _ := d.replica.Position(id); at.Count > 0 && slices.Contains(at.Groups, queue) {
			return true
		}
	}
	return false
}

func (d *directory) endPartition(p *partition) {
	g := p.group
	g.partitions = slices.DeleteFunc(g.partitions, func(other *partition) bool { return other == p })
	g.bytes.Add(-p.bytes)
	delete(d.partitions, p.queue)
	d.replica.Apply(store.DeleteQueue{Queue: p.queue})
	d.replica.SetRow(partitionKey(p.queue), nil)
	if d.local(p.owner) {
		d.endedPartitions = append(d.endedPartitions, p.queue)
	}
}

// finishGroupChanges ends the groups that have changed and have no member, and shows the others to the publishers.
func (d *directory) finishGroupChanges() {
	for _, g := range d.touched {
		var seats []relayTarget
		var end uint64
		for _, p := range g.partitions {
			end += uint64(p.online)
			if p.online > 0 {
				seats = append(seats, relayTarget{p.owner.peer, p.queue, p.createdAt, end})
			}
		}
		g.relayTargets.Store(&seats)
		if end == 0 && g.persistent == 0 {
			d.endGroup(g)
		}
		g.touched = false
	}
}

func (d *directory) endGroup(g *Group) {
	for len(g.partitions) > 0 {
		d.endPartition(g.partitions[0])
	}
	delete(d.groups, g.filter)
	d.stored.Remove(topicsOf(g.filter), &g.inStored)
	d.relayed.Remove(topicsOf(g.filter), &g.inRelayed)
}

func hasOnlineMembers(p *partition) bool { return p.online > 0 }
func accepting(p *partition) bool        { return p.online > 0 && !p.stalled }

// pick picks among the parts that are fit, so that every member has its turn. It returns nil if there are none.
func (g *Group) pick(turn uint64, fit func(*partition) bool) *partition {
	var total uint64
	for _, p := range g.partitions {
		if fit(p) {
			total += uint64(p.online)
		}
	}
	for _, p := range g.partitions {
		if fit(p) {
			turn %= total
			if turn < uint64(p.online) {
				return p
			}
			turn -= uint64(p.online)
		}
	}
	return nil
}

// maxLead is by how many waiting messages a member may be behind those of another part, and still have its turn.
const maxLead = 256

// choosePartition returns the part that is to store the group's next message. That is neither from nor one
// that has been tried, if another has members.
func (d *directory) choosePartition(g *Group, from *partition, tried []uint32) *partition {
	open := func(p *partition) bool {
		return p != from && hasOnlineMembers(p) && !slices.Contains(tried, uint32(p.queue))
	}
	var turn uint64
	least := int64(-1)
	for _, p := range g.partitions {
		at, _ := d.replica.Position(p.queue)
		turn += at.Tail
		if open(p) && accepting(p) && (least < 0 || d.load(p) < least) {
			least = d.load(p)
		}
	}
	if p := g.pick(turn, func(p *partition) bool { return open(p) && accepting(p) && d.load(p) <= least+maxLead }); p != nil {
		return p
	}
	if p := cmp.Or(g.pick(turn, open), from); p != nil {
		return p
	}
	return g.partitions[0]
}

// load is the waiting messages for each member of a part that has some.
func (d *directory) load(p *partition) int64 {
	at, _ := d.replica.Position(p.queue)
	return at.Entries / int64(p.online)
}

// describe is for the host.
func (d *directory) describe(p *partition) Partition {
	at, _ := d.replica.Position(p.queue)
	state := Partition{Queue: p.queue, Filter: p.group.filter, Primary: p.primary, Position: at, Offline: p.group.persistent, MemberConnected: p.group.memberConnected}
	for _, other := range p.group.partitions {
		state.Offline -= other.persistent
		if other != p && hasOnlineMembers(other) {
			state.Others = append(state.Others, other.queue)
			if accepting(other) {
				state.Accepting = append(state.Accepting, other.queue)
			}
		}
	}
	return state
}
