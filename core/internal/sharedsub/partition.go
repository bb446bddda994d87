package sharedsub

import (
	"maps"
	"slices"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// partition is the state that a Group has in a cluster, where it stands for the members at this node. The cluster's
// directory gives it a queue, and chooses the messages that go there. The partition forwards to other partitions what
// its members do not take. The group's mutex guards it.
type partition struct {
	queue store.QueueID // written under the registry's mutex too
	// inherited is set for the partition of a node that has left. It has no members, and only forwards its messages.
	inherited bool

	// These three are as in cluster.Partition.
	others, accepting []store.QueueID
	offline           int

	// These three are as last reported in a cluster.PartitionStatus.
	online, persistent int
	stalled            bool

	// retryTo is the last entry that was stored before a member came online at any node. For the entries up to it, the
	// partitions that have been tried are worth another try.
	retryTo uint64
	// memberLeftAt, unless it is 0, covers the disconnection of a persistent member whose session has left this node. Until
	// that is applied, offline may not count the member, so no held message is dropped.
	memberLeftAt store.LSN
	// busyTicks counts the ticks in a row at which all members were busy, and age all ticks.
	busyTicks, age int
	// forwarding is the weight of the forwarded messages that are not committed yet.
	forwarding int
}

// deleteAge is how many seconds an inherited partition is kept at least. That leaves time for the sessions that have
// its messages in flight to be acquired by a node, and to give the messages back.
const deleteAge = 30

// SetPartition takes the directory's description of one of this node's partitions, which may be new.
func (r *Registry) SetPartition(p cluster.Partition) {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.byQueue[p.Queue]
	switch {
	case g != nil:
	case p.Primary:
		g = r.groupFor(p.Filter)
	default:
		g = &Group{env: &r.env, filter: p.Filter, partition: &partition{inherited: true}}
	}
	r.byQueue[p.Queue] = g
	g.change(func() {
		own := g.partition
		if p.MemberConnected || own.queue != p.Queue {
			own.retryTo = p.Position.Tail
		}
		if p.MemberConnected || p.Offline == 0 && own.offline > 0 {
			g.reviewAgain()
		}
		if own.queue != p.Queue {
			g.forgetStored()
			own.queue, g.backlog, g.stored = p.Queue, session.NewBacklog(p.Queue, p.Position), p.Position.Entries
		}
		own.others, own.accepting, own.offline = p.Others, p.Accepting, p.Offline
		if g.hasOnlineMember() {
			g.takeBackAll()
		}
	})
}

// EndPartition forgets a partition's queue. If members have joined in the meantime, the group stays, and the
// directory will give it another queue.
func (r *Registry) EndPartition(queue store.QueueID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.byQueue[queue]
	if g == nil {
		return
	}
	delete(r.byQueue, queue)
	g.change(func() {
		for g.returned.Len() > 0 {
			g.pop(&g.returned)
		}
		g.forgetStored()
		g.partition.queue, g.partition.others, g.partition.accepting = 0, nil, nil
		g.backlog.CancelSweep(r.env.Sessions.Sweeps, g)
		g.backlog, g.stored, g.removed, g.offlineInflight = session.Backlog{}, 0, nil, nil
		if len(g.members) == 0 {
			r.endGroup(g)
		}
	})
}

// EndAllPartitions is for a node that has left its cluster.
func (r *Registry) EndAllPartitions() {
	for queue := range r.partitions() {
		r.EndPartition(queue)
	}
}

// TickPartitions is called once a second.
func (r *Registry) TickPartitions() {
	for _, g := range r.partitions() {
		g.change(g.tick)
	}
}

func (r *Registry) partitions() map[store.QueueID]*Group {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.byQueue)
}

// tick asks for the deletion of an inherited partition that is empty. It reports a partition as stalled if its
// members are all busy for the second time in a row.
func (g *Group) tick() {
	p := g.partition
	p.age++
	if p.memberLeftAt != 0 && p.memberLeftAt <= g.env.Store.Durable() {
		p.memberLeftAt = 0
		g.reviewAgain()
	}
	if p.inherited && p.age%deleteAge == 0 && g.stored == 0 && len(g.offlineInflight) == 0 {
		g.env.Store.Append(cluster.DeletePartition{Queue: p.queue})
	}
	if !g.allBusy() {
		return
	}
	p.busyTicks++
	if p.busyTicks > 1 && !p.stalled {
		g.reportStatus(true)
	}
}

func (g *Group) allBusy() bool {
	return len(g.online) > 0 && !slices.ContainsFunc(g.online, func(m *Member) bool { return !m.busy })
}

func (g *Group) reportStatus(stalled bool) {
	p := g.partition
	p.stalled, p.busyTicks = stalled, 0
	g.env.Store.Append(cluster.PartitionStatus{
		ExternalRecord: store.ExternalRecord{Weight: len(g.filter)},
		Filter:         g.filter, Online: p.online, Persistent: p.persistent, Stalled: stalled,
	})
}

// The functions below are also called for a single broker's groups, which have no partition.

// Connecting tells a cluster's directory that the member is about to be online. It comes before the member's SUBACK
// or CONNACK is queued, so that every node routes to the member once the client has that packet.
func (m *Member) Connecting() {
	if g := m.group; g.partition != nil {
		g.change(func() { g.countOnline(m, true) })
	}
}

func (g *Group) countOnline(m *Member, online bool) {
	if g.partition == nil || m.counted == online {
		return
	}
	m.counted = online
	change := -1
	if online {
		change = +1
	}
	g.partition.online += change
	if m.client.Queue != 0 {
		g.partition.persistent += change
	}
	g.reportStatus(false)
}

// noteRoom ends a stall, since a member has room.
func (g *Group) noteRoom() {
	if p := g.partition; p != nil {
		p.busyTicks = 0
		if p.stalled {
			g.reportStatus(false)
		}
	}
}

// hasOnlineMember reports whether the group has a member online, at any node.
func (g *Group) hasOnlineMember() bool {
	return len(g.online) > 0 || g.partition != nil && len(g.partition.others) > 0
}

// hasConnectingMember is for a group without an online member. It reports whether Connecting has announced one.
func (g *Group) hasConnectingMember() bool { return g.partition != nil && g.partition.online > 0 }

// clusterHasOfflineMember reports whether a persistent member is offline. The group cannot ask what such a member may
// receive, since its session may be at another node.
func (g *Group) clusterHasOfflineMember() bool { return g.partition != nil && g.partition.offline > 0 }
