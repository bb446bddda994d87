package broker

import (
	"maps"
	"slices"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// part is what a group has in a cluster, where it stands for the members at this node. The directory gives it a
// queue, and chooses the messages for that. What its members do not take it passes on. The group's mutex guards it.
type part struct {
	queue     store.QueueID // written under the groups' mutex too
	inherited bool
	// These are as in a cluster.Part.
	others, takers []store.QueueID
	away           int

	// These are as told to the directory.
	online, persistent int
	stuck              bool

	// retryTo is the last entry from before a member came online, for which the parts that have had it are worth another try.
	retryTo uint64
	// waits counts the reviews at which all members have been busy, and age those since it was inherited.
	waits, age int
	passing    int // bytes that are not committed yet
}

const (
	maxPassing = 1 << 20
	// Up to fewWaiting messages are passed on as soon as all members are busy. More wait for the reviews,
	// or a group that is behind everywhere would pass its backlog round and round.
	fewWaiting = 64
	// retireAge leaves time for the sessions that hold an inherited part's messages to be adopted, and give them back.
	retireAge = 30
)

func (b *Broker) parts() []*group {
	b.groups.mu.Lock()
	defer b.groups.mu.Unlock()
	return slices.Collect(maps.Values(b.groups.byQueue))
}

func (h host) PartitionChanged(p cluster.Partition) {
	h.groups.mu.Lock()
	defer h.groups.mu.Unlock()
	g := h.groups.byQueue[p.Queue]
	switch {
	case g != nil:
	case !p.Primary:
		g = &group{b: h.Broker, filter: p.Filter, part: &part{inherited: true}}
	case h.groups.byFilter[p.Filter] != nil:
		g = h.groups.byFilter[p.Filter]
	default:
		g = h.newGroup(p.Filter)
	}
	h.groups.byQueue[p.Queue] = g
	g.change(func() {
		if p.MemberConnected || g.part.queue != p.Queue {
			g.part.retryTo = p.Position.Tail
		}
		if g.part.queue != p.Queue {
			g.part.queue, g.backlog, g.stored = p.Queue, session.NewBacklog(p.Queue, p.Position), p.Position.Entries
		}
		g.part.others, g.part.takers, g.part.away = p.Others, p.Accepting, p.Offline
		if g.attended() {
			g.takeAllBack()
		}
	})
}

func (h host) PartitionEnded(queue store.QueueID) {
	h.groups.mu.Lock()
	defer h.groups.mu.Unlock()
	g := h.groups.byQueue[queue]
	if g == nil {
		return
	}
	delete(h.groups.byQueue, queue)
	g.change(func() { // members may have come since, for whom there will be another
		for g.returned.Len() > 0 {
			g.pop(&g.returned)
		}
		g.part.queue, g.part.others, g.part.takers = 0, nil, nil
		g.backlog, g.stored, g.removed, g.holders = session.Backlog{}, 0, nil, nil
		if len(g.members) == 0 {
			h.endGroup(g)
		}
	})
}

// attended reports whether the group has a member online, at any node.
func (g *group) attended() bool { return len(g.online) > 0 || g.part != nil && len(g.part.others) > 0 }

// expect tells the directory of a member that is about to be online, ahead of its acknowledgement.
func (g *group) expect(m *member) {
	if g.part != nil {
		g.change(func() { g.count(m, true) })
	}
}

func (g *group) count(m *member, online bool) {
	if g.part == nil || m.counted == online {
		return
	}
	change := -1
	m.counted = online
	if online {
		change = +1
	}
	g.part.online += change
	if m.sub.client.queue != 0 {
		g.part.persistent += change
	}
	g.share(false)
}

func (g *group) share(stuck bool) {
	g.part.stuck, g.part.waits = stuck, 0
	g.b.store.Append(cluster.PartitionStatus{
		ExternalRecord: store.ExternalRecord{Weight: len(g.filter)}, Filter: g.filter,
		Online: g.part.online, Persistent: g.part.persistent, Stalled: stuck,
	})
}

// review runs once a second.
func (g *group) review() {
	p := g.part
	p.age++
	if p.inherited && p.age >= retireAge && p.age%retireAge == 0 && g.stored == 0 && len(g.holders) == 0 {
		g.b.store.Append(cluster.DeletePartition{Queue: p.queue})
	}
	if !g.allBusy() {
		return
	}
	p.waits++
	if p.waits > 1 && !p.stuck {
		g.share(true)
	}
}

func (g *group) allBusy() bool {
	return len(g.online) > 0 && !slices.ContainsFunc(g.online, func(m *member) bool { return !m.busy })
}

// eased notes that a member has room.
func (g *group) eased() {
	if p := g.part; p != nil {
		p.waits = 0
		if p.stuck {
			g.share(false)
		}
	}
}

// passOn gives the other parts what waits here in vain.
func (g *group) passOn(now store.Time) {
	p := g.part
	if !p.stuck && len(p.takers) > 0 && g.stored <= fewWaiting && g.allBusy() {
		g.share(true)
	}
	for (p.online == 0 && len(p.others) > 0 || p.stuck && len(p.takers) > 0) && p.passing < maxPassing {
		var e store.Entry
		switch next := g.peekStored(); {
		case g.returned.Len() > 0:
			e = g.pop(&g.returned).Entry
			e.IDs = nil
		// Two parts that are stuck must not pass a message to and fro that the others have had.
		case next != nil && (p.online == 0 || next.Seq <= p.retryTo || anyUntried(p.takers, next.IDs)):
			if e = g.backlog.Take(); e.Seq <= p.retryTo || !anyUntried(p.others, e.IDs) { // or it would come straight back
				e.IDs = nil
			}
		default:
			return
		}
		if e.Message.TooLateToSend(now) {
			g.drop(e, session.Expired)
		} else {
			g.pass(e, e.IDs)
		}
	}
}

// refer passes on a message that no member here can be sent, if there is a part that has not had it. An entry
// of a part has those that have in place of subscription identifiers.
func (g *group) refer(e store.Entry, tried []uint32) bool {
	p := g.part
	if p == nil || !e.Stored() && p.passing >= maxPassing {
		return false
	}
	if e.Stored() && e.Seq <= p.retryTo {
		tried = nil
	}
	if !anyUntried(p.others, tried) {
		return false
	}
	g.pass(e, append(slices.Clip(tried), uint32(g.part.queue)))
	return true
}

func anyUntried(parts []store.QueueID, tried []uint32) bool {
	return slices.ContainsFunc(parts, func(other store.QueueID) bool { return !slices.Contains(tried, uint32(other)) })
}

// anyAway reports whether a cluster's group has a member that is offline. Its rights may be known only at another node.
func (g *group) anyAway() bool { return g.part != nil && g.part.away > 0 }

func (g *group) pass(e store.Entry, tried []uint32) {
	size := e.Message.Weight()
	records := []store.Record{cluster.NewForward(g.part.queue, e.Message.Keep(), tried), passed{group: g, size: size}}
	g.part.passing += size
	if e.Stored() {
		records = append(records, g.RemovalRecord(e.Ref))
	}
	g.b.store.Append(records...)
}

type passed struct {
	cluster.Barrier
	group *group
	size  int
}

func (p passed) Committed() { p.group.change(func() { p.group.part.passing -= p.size }) }
