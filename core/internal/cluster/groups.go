package cluster

import (
	"cmp"
	"slices"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// Group is a shared subscription. It exists as long as it has a member that is online or has a persistent session.
type Group struct {
	filter string
	// persistentMembers counts the members that have a persistent session, whether they are online or not.
	persistentMembers int
	// partitions is sorted by queue id.
	partitions []*partition
	// touched says that the entry being applied has changed the group, and memberConnected that the entry has brought a
	// member online.
	touched, memberConnected bool

	// inStored and inRelayed are the group's entries in the directory's two indexes.
	inStored  topic.Entry[routing.Subscription[Session, Group]]
	inRelayed topic.Entry[relayInterest]

	// Any goroutine may use these three fields. bytes is the size of all partitions' backlogs. relayTargets lists the
	// partitions with online members, and turn is the round-robin counter that chooses among them.
	bytes        atomic.Int64
	relayTargets atomic.Pointer[[]relayTarget]
	turn         atomic.Uint64
}

// BacklogBytes returns the size of the messages in all the group's partitions. Any goroutine may call it.
func (g *Group) BacklogBytes() int64 { return g.bytes.Load() }

// partition is one of a group's queues. It belongs to one node, and each of the group's messages goes to one partition.
type partition struct {
	queue store.QueueID
	group *Group
	owner *member
	// primary is set if the owner's own members receive from this partition. A node has at most one primary partition
	// of a group. Any other partition was inherited from a node that left.
	primary bool
	// createdAt is the sequence number of the entry that created the partition, or 0 if the partition was loaded from
	// the store. The owner can take QoS 0 messages for the partition only after it has applied that entry.
	createdAt uint64
	// online counts the group's members that are connected to the owner, and persistent counts how many of those have a
	// persistent session.
	online, persistent int
	// stalled says that the online members are not taking messages.
	stalled bool
	// bytes is the size of the partition's backlog.
	bytes int64
}

// relayTarget is an immutable description of a partition with online members, for goroutines that relay messages.
type relayTarget struct {
	// peer is the partition's owner, or nil if that is this node.
	peer      *peer
	queue     store.QueueID
	createdAt uint64
	// end is the number of online members in this target and in all targets before it. A message goes to the first
	// target whose end is above the message's turn, so each partition gets a share in proportion to its members.
	end uint64
}

// touchGroup returns the group for a filter, creating it if necessary, and notes that the current entry changes it.
func (d *directory) touchGroup(filter string) *Group {
	g := d.groups[filter]
	if g == nil {
		g = &Group{filter: filter}
		g.inStored.Value, g.inRelayed.Value.group, d.groups[filter] = routing.ForGroup[Session](g), g, g
		g.relayTargets.Store(new([]relayTarget))
		d.stored.Add(topicsOf(filter), &g.inStored)
		d.relayed.Add(topicsOf(filter), &g.inRelayed)
		d.weights.subscriptions.Add(quota.Subscription(filter))
	}
	if !g.touched {
		g.touched, g.memberConnected, d.touched = true, false, append(d.touched, g)
	}
	return g
}

// primaryAt returns the group's primary partition at a node, or nil.
func (g *Group) primaryAt(m *member) *partition {
	if i := slices.IndexFunc(g.partitions, func(p *partition) bool { return p.owner == m && p.primary }); i >= 0 {
		return g.partitions[i]
	}
	return nil
}

// partitionsOf returns the partitions that a node owns. They are sorted, so that all nodes process them in one order.
func (d *directory) partitionsOf(m *member) (owned []*partition) {
	for _, p := range d.partitions {
		if p.owner == m {
			owned = append(owned, p)
		}
	}
	slices.SortFunc(owned, func(a, b *partition) int { return cmp.Compare(a.queue, b.queue) })
	return owned
}

func (d *directory) newPartition(g *Group, owner *member) *partition {
	d.lastPartition++
	p := &partition{queue: d.lastPartition, group: g, owner: owner, primary: true, createdAt: d.applied}
	g.partitions, d.partitions[p.queue] = append(g.partitions, p), p
	d.replica.Apply(store.Group{Queue: p.queue, Filter: g.filter})
	d.savePartition(p)
	return p
}

// applyPartitionStatus updates the sender's primary partition of a group, and creates that partition when the first
// member comes online at the sender.
func (d *directory) applyPartitionStatus(from *member, r PartitionStatus) {
	g := d.touchGroup(r.Filter)
	p := g.primaryAt(from)
	if p == nil && r.Online > 0 {
		p = d.newPartition(g, from)
	}
	if p != nil {
		d.relayChanged = d.relayChanged || p.online != r.Online
		g.memberConnected = g.memberConnected || r.Online > p.online
		p.online, p.persistent, p.stalled = r.Online, r.Persistent, r.Stalled
		d.savePartition(p)
	}
}

// deletePartition deletes an inherited partition, unless it has messages, may get some back from a session, or is the
// only partition of its group.
func (d *directory) deletePartition(queue store.QueueID) {
	pos, _ := d.replica.Position(queue)
	p := d.partitions[queue]
	if p != nil && !p.primary && pos.Entries == 0 && len(p.group.partitions) > 1 && !d.hasInflight(queue) {
		d.endPartition(p)
	}
}

// hasInflight reports whether any session has unacknowledged messages from a partition, which it may still return.
func (d *directory) hasInflight(queue store.QueueID) bool {
	for id := range d.sessions {
		if pos, _ := d.replica.Position(id); pos.Count > 0 && slices.Contains(pos.Groups, queue) {
			return true
		}
	}
	return false
}

// endPartition deletes a partition and its queue, with any messages that remain.
func (d *directory) endPartition(p *partition) {
	g := p.group
	g.partitions = slices.DeleteFunc(g.partitions, func(other *partition) bool { return other == p })
	g.bytes.Add(-p.bytes)
	delete(d.partitions, p.queue)
	d.replica.Apply(store.DeleteQueue{Queue: p.queue})
	d.replica.SetRow(partitionKey(p.queue), nil)
	if d.isLocal(p.owner) {
		d.endedPartitions = append(d.endedPartitions, p.queue)
	}
}

// finishGroupChanges runs after each entry. For every group that the entry has changed, it rebuilds the relay targets,
// and deletes the group if no member is left.
func (d *directory) finishGroupChanges() {
	for _, g := range d.touched {
		var targets []relayTarget
		var end uint64
		for _, p := range g.partitions {
			end += uint64(p.online)
			if p.online > 0 {
				targets = append(targets, relayTarget{p.owner.peer, p.queue, p.createdAt, end})
			}
		}
		g.relayTargets.Store(&targets)
		if end == 0 && g.persistentMembers == 0 {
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
	d.weights.subscriptions.Add(-quota.Subscription(g.filter))
	d.stored.Remove(topicsOf(g.filter), &g.inStored)
	d.relayed.Remove(topicsOf(g.filter), &g.inRelayed)
}

func hasOnlineMembers(p *partition) bool { return p.online > 0 }
func accepting(p *partition) bool        { return p.online > 0 && !p.stalled }

// pick chooses one of the eligible partitions by round robin, weighted by their numbers of online members. It returns
// nil if no partition is eligible. eligible must reject partitions that have no online member.
func (g *Group) pick(turn uint64, eligible func(*partition) bool) *partition {
	var total uint64
	for _, p := range g.partitions {
		if eligible(p) {
			total += uint64(p.online)
		}
	}
	for _, p := range g.partitions {
		if eligible(p) {
			turn %= total
			if turn < uint64(p.online) {
				return p
			}
			turn -= uint64(p.online)
		}
	}
	return nil
}

// maxImbalance limits how far a partition may fall behind and still get new messages. A partition is skipped if its
// waiting messages per member exceed those of the least loaded partition by more than this number.
const maxImbalance = 256

// choosePartition returns the partition that is to store a message of the group. For a forwarded message, from is the
// partition that forwards it, and tried lists the partitions that could not deliver it.
//
// The candidates are the other partitions that have online members. Candidates that are neither stalled nor far behind
// are preferred. If there is no candidate, the message stays in from, or a new message goes to the first partition.
func (d *directory) choosePartition(g *Group, from *partition, tried []uint32) *partition {
	candidate := func(p *partition) bool {
		return p != from && hasOnlineMembers(p) && !slices.Contains(tried, uint32(p.queue))
	}
	var turn uint64
	least := int64(-1)
	for _, p := range g.partitions {
		pos, _ := d.replica.Position(p.queue)
		turn += pos.Tail
		if candidate(p) && accepting(p) && (least < 0 || d.waitingPerMember(p) < least) {
			least = d.waitingPerMember(p)
		}
	}
	preferred := func(p *partition) bool {
		return candidate(p) && accepting(p) && d.waitingPerMember(p) <= least+maxImbalance
	}
	if p := g.pick(turn, preferred); p != nil {
		return p
	}
	if p := cmp.Or(g.pick(turn, candidate), from); p != nil {
		return p
	}
	return g.partitions[0]
}

// waitingPerMember returns a partition's number of stored messages per online member. It must have an online member.
func (d *directory) waitingPerMember(p *partition) int64 {
	pos, _ := d.replica.Position(p.queue)
	return pos.Entries / int64(p.online)
}

// describe returns a partition's state in the form that Host.PartitionChanged takes.
func (d *directory) describe(p *partition) Partition {
	pos, _ := d.replica.Position(p.queue)
	state := Partition{
		Queue: p.queue, Filter: p.group.filter, Primary: p.primary, Position: pos,
		Offline: p.group.persistentMembers, MemberConnected: p.group.memberConnected,
	}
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
