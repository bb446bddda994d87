package cluster

import (
	"cmp"
	"slices"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// group is a shared subscription. It lasts while it has a persistent member, or one that is online.
type group struct {
	filter     string
	persistent int
	parts      []*part // by queue
	// touched says that the entry at hand has changed it, and arrived that a member has come online.
	touched, arrived bool

	inStored  topic.Entry[subscription]
	inRelayed topic.Entry[want]

	// These are for any goroutine.
	bytes atomic.Int64
	seats atomic.Pointer[[]seat]
	turn  atomic.Uint64
}

// part is a queue of a group, at one node. Each of the group's messages goes to one part.
type part struct {
	queue store.QueueID
	group *group
	owner *member
	home  bool
	// made is the entry that made it, or 0 if it was restored. Its node can take QoS 0 for it only after that one.
	made uint64
	// online counts its members, and persistent those of them with a persistent session.
	online, persistent int
	stuck              bool
	bytes              int64
}

// seat is a part with online members, as those who relay messages see it. The turns below end are its own, or an earlier seat's.
type seat struct {
	peer  *peer
	queue store.QueueID
	made  uint64
	end   uint64
}

// needGroup returns a group that is about to change.
func (d *directory) needGroup(filter string) *group {
	g := d.groups[filter]
	if g == nil {
		g = &group{filter: filter}
		g.inStored.Value.group, g.inRelayed.Value.group, d.groups[filter] = g, g, g
		g.seats.Store(new([]seat))
		d.stored.Add(topicsOf(filter), &g.inStored)
		d.relayed.Add(topicsOf(filter), &g.inRelayed)
	}
	if !g.touched {
		g.touched, g.arrived, d.touched = true, false, append(d.touched, g)
	}
	return g
}

func (g *group) home(m *member) *part {
	if i := slices.IndexFunc(g.parts, func(p *part) bool { return p.owner == m && p.home }); i >= 0 {
		return g.parts[i]
	}
	return nil
}

func (d *directory) partsOf(m *member) (parts []*part) {
	for _, p := range d.parts {
		if p.owner == m {
			parts = append(parts, p)
		}
	}
	slices.SortFunc(parts, func(a, b *part) int { return cmp.Compare(a.queue, b.queue) })
	return parts
}

func (d *directory) newPart(g *group, owner *member) *part {
	d.lastPart++
	p := &part{queue: d.lastPart, group: g, owner: owner, home: true, made: d.applied}
	g.parts, d.parts[p.queue] = append(g.parts, p), p
	d.replica.Apply(store.Group{Queue: p.queue, Filter: g.filter})
	d.savePart(p)
	return p
}

func (d *directory) share(from *member, r PartitionStatus) {
	g := d.needGroup(r.Filter)
	p := g.home(from)
	if p == nil && r.Online > 0 {
		p = d.newPart(g, from)
	}
	if p != nil {
		d.confirm = d.confirm || p.online != r.Online
		g.arrived = g.arrived || r.Online > p.online
		p.online, p.persistent, p.stuck = r.Online, r.Persistent, r.Stalled
		d.savePart(p)
	}
}

func (d *directory) retire(queue store.QueueID) {
	at, _ := d.replica.Position(queue)
	if p := d.parts[queue]; p != nil && !p.home && at.Entries == 0 && len(p.group.parts) > 1 && !d.lentOut(queue) {
		d.endPart(p)
	}
}

// lentOut reports whether a session may yet give a message back to a part.
func (d *directory) lentOut(queue store.QueueID) bool {
	for id := range d.sessions {
		if at, _ := d.replica.Position(id); at.Count > 0 && slices.Contains(at.Groups, queue) {
			return true
		}
	}
	return false
}

func (d *directory) endPart(p *part) {
	g := p.group
	g.parts = slices.DeleteFunc(g.parts, func(other *part) bool { return other == p })
	g.bytes.Add(-p.bytes)
	delete(d.parts, p.queue)
	d.replica.Apply(store.DeleteQueue{Queue: p.queue})
	if d.replica.SetRow(partKey(p.queue), nil); d.local(p.owner) {
		d.endedPart = append(d.endedPart, p.queue)
	}
}

// settleGroups ends the groups that have changed and have no member, and shows the others to the publishers.
func (d *directory) settleGroups() {
	for _, g := range d.touched {
		var seats []seat
		var end uint64
		for _, p := range g.parts {
			if end += uint64(p.online); p.online > 0 {
				seats = append(seats, seat{p.owner.peer, p.queue, p.made, end})
			}
		}
		if g.seats.Store(&seats); end == 0 && g.persistent == 0 {
			d.endGroup(g)
		}
		g.touched = false
	}
}

func (d *directory) endGroup(g *group) {
	for len(g.parts) > 0 {
		d.endPart(g.parts[0])
	}
	delete(d.groups, g.filter)
	d.stored.Remove(topicsOf(g.filter), &g.inStored)
	d.relayed.Remove(topicsOf(g.filter), &g.inRelayed)
}

func anyOnline(p *part) bool { return p.online > 0 }
func taking(p *part) bool    { return p.online > 0 && !p.stuck }

// draw picks among the parts that are fit, so that every member has its turn. It returns nil if there are none.
func (g *group) draw(turn uint64, fit func(*part) bool) *part {
	var total uint64
	for _, p := range g.parts {
		if fit(p) {
			total += uint64(p.online)
		}
	}
	for _, p := range g.parts {
		if fit(p) {
			if turn %= total; turn < uint64(p.online) {
				return p
			}
			turn -= uint64(p.online)
		}
	}
	return nil
}

// maxLead is by how many waiting messages a member may be behind those of another part, and still have its turn.
const maxLead = 256

// choose returns the part that is to store the group's next message. That is neither from nor one
// that has been tried, if another has members.
func (d *directory) choose(g *group, from *part, tried []uint32) *part {
	open := func(p *part) bool { return p != from && anyOnline(p) && !slices.Contains(tried, uint32(p.queue)) }
	var turn uint64
	least := int64(-1)
	for _, p := range g.parts {
		at, _ := d.replica.Position(p.queue)
		if turn += at.Tail; open(p) && taking(p) && (least < 0 || d.load(p) < least) {
			least = d.load(p)
		}
	}
	if p := g.draw(turn, func(p *part) bool { return open(p) && taking(p) && d.load(p) <= least+maxLead }); p != nil {
		return p
	}
	if p := cmp.Or(g.draw(turn, open), from); p != nil {
		return p
	}
	return g.parts[0]
}

// load is the waiting messages for each member of a part that has some.
func (d *directory) load(p *part) int64 {
	at, _ := d.replica.Position(p.queue)
	return at.Entries / int64(p.online)
}

// describe is for the host.
func (d *directory) describe(p *part) Partition {
	at, _ := d.replica.Position(p.queue)
	state := Partition{Queue: p.queue, Filter: p.group.filter, Primary: p.home, Position: at, Offline: p.group.persistent, MemberConnected: p.group.arrived}
	for _, other := range p.group.parts {
		if state.Offline -= other.persistent; other != p && anyOnline(other) {
			if state.Others = append(state.Others, other.queue); taking(other) {
				state.Accepting = append(state.Accepting, other.queue)
			}
		}
	}
	return state
}
