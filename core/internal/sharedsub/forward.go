package sharedsub

import (
	"slices"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// This file forwards a group's messages from this node's partition to others. The caller holds the group's mutex.
//
// A forwarded message lists the partitions that have tried to deliver it. The list is stored in Entry.IDs, which a
// group's entries do not need for subscription identifiers.

const (
	// maxForwarding bounds the weight of forwarded messages that wait for their commit.
	maxForwarding = 1 << 20
	// A partition with up to fewWaiting messages forwards them as soon as all its members are busy. With more it waits
	// for two ticks, or a group that is behind at every node would forward its backlog in circles.
	fewWaiting = 64
)

// forwardWaiting forwards the partition's messages if it has no member online, or if it is stalled and another
// partition is not.
func (g *Group) forwardWaiting(now store.Time) {
	p := g.partition
	if !p.stalled && len(p.accepting) > 0 && g.storedAndNotHeld() <= fewWaiting && g.allBusy() {
		g.reportStatus(true)
	}
	for (p.online == 0 && len(p.others) > 0 || p.stalled && len(p.accepting) > 0) && p.forwarding < maxForwarding {
		if done, reading := g.forwardOldestHeld(now); reading {
			return
		} else if done {
			continue
		}
		var e store.Entry
		switch next := g.peekStored(); {
		case g.returned.Len() > 0:
			e = g.pop(&g.returned).Entry
			e.IDs = nil
		case next != nil && p.mayForward(next):
			e = g.backlog.Take()
		default:
			return
		}
		g.forwardOrExpire(e, now)
	}
}

// mayForward reports whether forwardWaiting may forward an entry. If all accepting partitions have tried the message, two
// stalled ones would only pass it back and forth.
func (p *partition) mayForward(e *store.Entry) bool {
	return p.online == 0 || e.Seq <= p.retryTo || anyUntried(p.accepting, e.IDs)
}

// forwardOldestHeld is the part of forwardWaiting for held messages. reading is set if the oldest has to be read first.
func (g *Group) forwardOldestHeld(now store.Time) (done, reading bool) {
	for _, in := range [...]lane{memoryLane, storedLane} {
		e, reading := g.oldestHeld(in)
		if reading {
			return false, true
		}
		if e != nil && g.partition.mayForward(&e.Entry) {
			g.forwardOrExpire(e.Entry, now)
			g.release(g.held[in], e)
			return true, false
		}
	}
	return false, false
}

func (g *Group) forwardOrExpire(e store.Entry, now store.Time) {
	switch p := g.partition; {
	case e.Message.TooLateToSend(now):
		g.drop(e, session.Expired)
	case e.Seq <= p.retryTo || !anyUntried(p.others, e.IDs):
		g.forward(e, nil) // with its list, the directory would send the message straight back
	default:
		g.forward(e, e.IDs)
	}
}

// forwardToUntried forwards a message that no member at this node can receive, if some partition has not tried it
// yet. It reports whether it did.
func (g *Group) forwardToUntried(e store.Entry, tried []uint32) bool {
	p := g.partition
	if p == nil || !e.Stored() && p.forwarding >= maxForwarding {
		return false
	}
	if e.Stored() && e.Seq <= p.retryTo {
		tried = nil
	}
	if !anyUntried(p.others, tried) {
		return false
	}
	g.forward(e, append(slices.Clip(tried), uint32(p.queue)))
	return true
}

func anyUntried(partitions []store.QueueID, tried []uint32) bool {
	return slices.ContainsFunc(partitions, func(other store.QueueID) bool { return !slices.Contains(tried, uint32(other)) })
}

// forward journals the forwarding of a message together with its removal from this partition.
func (g *Group) forward(e store.Entry, tried []uint32) {
	weight := e.Message.Weight()
	records := []store.Record{cluster.NewForward(g.partition.queue, e.Message.Keep(), tried), forwarded{group: g, weight: weight}}
	g.partition.forwarding += weight
	if e.Stored() {
		records = append(records, g.RemovalRecord(e.Ref))
	}
	g.env.Store.Append(records...)
}

// forwarded is a record that changes nothing. It tells a partition that a forwarded message has been committed.
type forwarded struct {
	cluster.Barrier
	group  *Group
	weight int
}

func (f forwarded) Committed() { f.group.change(func() { f.group.partition.forwarding -= f.weight }) }
