package cluster

import (
	"slices"

	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// member is a node that has joined the cluster at some time. It stays in the directory after it has left.
type member struct {
	name string
	// epoch is the sequence number of the node's latest joinEntry, and joinNumber is the random number in that entry.
	epoch, joinNumber uint64
	// active is set until that epoch ends.
	active bool
	level  Level
	// lastBatch is the number of the last batch that was applied in the epoch. It is used to ignore duplicates.
	lastBatch uint64

	// ownedIDs counts the client ids that the node owns.
	ownedIDs int
	// interests has the topic filters for which the node wants QoS 0 messages relayed to it.
	interests map[string]*topic.Entry[relayInterest]
	peer      *peer // nil for this node
}

// relayInterest is a destination for relayed messages: a shared group if group is set, and otherwise another node.
type relayInterest struct {
	peer  *peer
	group *Group
}

// queueBits is the number of low bits of a queue id that a node assigns on its own. The bits above them differ for
// every epoch, so nodes can create sessions without coordination. Partitions use the ids whose high bits are 0.
const queueBits = 40

func (d *directory) member(name string) *member {
	if i := slices.IndexFunc(d.members, func(m *member) bool { return m.name == name }); i >= 0 {
		return d.members[i]
	}
	return nil
}

func (d *directory) addMember(name string) *member {
	m := &member{name: name, interests: map[string]*topic.Entry[relayInterest]{}}
	if !d.isLocal(m) {
		m.peer = d.peer(name)
	}
	d.members = append(d.members, m)
	return m
}

// activeSender returns the member that sent an entry, or nil if the entry does not belong to that member's current
// epoch.
func (d *directory) activeSender(e *entry) *member {
	if m := d.member(e.node); m != nil && m.active && m.epoch == e.epoch {
		return m
	}
	return nil
}

// applyJoin begins a new epoch of the entry's sender, and reports false if the entry is a duplicate. The node keeps the
// sessions, wills and partitions that it owned, and inherits those of all inactive members.
func (d *directory) applyJoin(e *entry) bool {
	m := d.member(e.node)
	if m == nil {
		m = d.addMember(e.node)
	} else if m.joinNumber == e.number {
		return false
	}
	d.deactivate(m)
	m.epoch, m.joinNumber, m.active, m.lastBatch = d.applied, e.number, true, 0
	body := store.NewReader(e.body)
	m.level = readLevel(&body)
	d.joins++
	d.saveMember(m)
	for _, other := range d.members {
		if other == m || !other.active {
			d.reassign(other, m)
		}
	}
	return true
}

// firstQueue returns the start of the range of queue ids for the epoch that has just begun.
func (d *directory) firstQueue() store.QueueID { return store.QueueID(d.joins << queueBits) }

// applyEnd ends the epoch that an endEntry names. The node's client ids and partitions go to the active member that
// owns the fewest ids. They all go to one member, so that a session stays at the same node as the partitions whose
// messages it has in flight.
func (d *directory) applyEnd(e *entry) {
	r := store.NewReader(e.body)
	m := d.activeSender(&entry{node: r.Text(), epoch: r.Int()})
	if m == nil {
		return
	}
	d.deactivate(m)
	d.saveMember(m)
	var successor *member
	for _, other := range d.members {
		if other.active && (successor == nil || other.ownedIDs < successor.ownedIDs) {
			successor = other
		}
	}
	if successor != nil {
		d.reassign(m, successor)
	}
}

// deactivate marks a member's epoch as ended, and removes the state that is valid only during an epoch: the member's
// interests, its waiting claims, and its partitions' counts of online members.
func (d *directory) deactivate(m *member) {
	m.active, d.membersChanged = false, true
	for filter := range m.interests {
		d.setInterest(m, filter, false)
	}
	for id, c := range d.claims {
		if i := slices.Index(c.waiting, m); i >= 0 {
			c.waiting = slices.Delete(c.waiting, i, i+1)
			d.saveClaim(id, c)
		}
	}
	for _, p := range d.partitionsOf(m) {
		p.online, p.persistent, p.stalled = 0, 0, false
		d.savePartition(p)
	}
}

// reassign moves all partitions and client ids from one member to another. A partition becomes primary unless the new
// owner already has a primary partition of that group. For the client ids, see passClientID.
func (d *directory) reassign(from, to *member) {
	for _, p := range d.partitionsOf(from) {
		if primary := p.group.primaryAt(to); primary != p {
			p.primary = primary == nil
		}
		p.owner = to
		d.savePartition(p)
	}
	if from.ownedIDs == 0 {
		return
	}
	for id, c := range d.claims {
		if c.owner == from {
			d.passClientID(id, c, to)
		}
	}
}

// setInterest records whether a member wants the QoS 0 messages that match a filter.
func (d *directory) setInterest(m *member, filter string, wanted bool) {
	d.relayChanged = d.relayChanged || wanted
	if (m.interests[filter] != nil) == wanted {
		return
	}
	if wanted {
		d.addInterest(m, filter)
	} else {
		if m.peer != nil {
			d.relayed.Remove(filter, m.interests[filter])
		}
		delete(m.interests, filter)
		d.weights.subscriptions.Add(-quota.Subscription(filter))
	}
	d.saveInterest(m, filter, wanted)
}

// addInterest adds an interest in memory. This node's own interests are not indexed, since it never relays to itself.
func (d *directory) addInterest(m *member, filter string) {
	e := &topic.Entry[relayInterest]{Value: relayInterest{peer: m.peer}}
	m.interests[filter] = e
	d.weights.subscriptions.Add(quota.Subscription(filter))
	if m.peer != nil {
		d.relayed.Add(filter, e)
	}
}
