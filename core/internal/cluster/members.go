package cluster

import (
	"slices"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// member is a node that has ever joined.
type member struct {
	name string
	// epoch is the sequence number of its last join, whose own number was joinNumber.
	epoch, joinNumber uint64
	active            bool // the term has not ended
	level             Level
	lastBatch         uint64

	ids       int
	interests map[string]*topic.Entry[relayInterest]
	peer      *peer // nil for this node
}

// relayInterest is a node's interest in a filter, or a group's.
type relayInterest struct {
	peer  *peer
	group *Group
}

// queueBits is how many bits of a queue's id a term has to itself. Parts have the ids below the first term's.
const queueBits = 40

func (d *directory) member(name string) *member {
	if i := slices.IndexFunc(d.members, func(m *member) bool { return m.name == name }); i >= 0 {
		return d.members[i]
	}
	return nil
}

func (d *directory) addMember(name string) *member {
	m := &member{name: name, interests: map[string]*topic.Entry[relayInterest]{}}
	if !d.local(m) {
		m.peer = d.peer(name)
	}
	d.members = append(d.members, m)
	return m
}

// activeSender returns the member whose present term an entry belongs to, or nil.
func (d *directory) activeSender(e *entry) *member {
	if m := d.member(e.node); m != nil && m.active && m.epoch == e.epoch {
		return m
	}
	return nil
}

// join begins a term, and reports whether it did. The node keeps what it had, and inherits what has no active owner.
func (d *directory) join(e *entry) bool {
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

// firstQueue is where the ids of the term that has just begun start.
func (d *directory) firstQueue() store.QueueID { return store.QueueID(d.joins << queueBits) }

// end ends a term. All that the node had goes to one heir, so that sessions stay with the parts whose messages they hold.
func (d *directory) end(e *entry) {
	r := store.NewReader(e.body)
	m := d.activeSender(&entry{node: r.Text(), epoch: r.Int()})
	if m == nil {
		return
	}
	d.deactivate(m)
	d.saveMember(m)
	var heir *member
	for _, other := range d.members {
		if other.active && (heir == nil || other.ids < heir.ids) {
			heir = other
		}
	}
	if heir != nil {
		d.reassign(m, heir)
	}
}

// deactivate takes back what a node has said only for its term.
func (d *directory) deactivate(m *member) {
	m.active, d.newMembers = false, true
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

func (d *directory) reassign(from, to *member) {
	for _, p := range d.partitionsOf(from) {
		if home := p.group.primaryAt(to); home != p {
			p.primary = home == nil
		}
		p.owner = to
		d.savePartition(p)
	}
	if from.ids == 0 {
		return
	}
	for id, c := range d.claims {
		if c.owner == from {
			d.passClientID(id, c, to)
		}
	}
}

func (d *directory) setInterest(m *member, filter string, wanted bool) {
	d.confirm = d.confirm || wanted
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
	}
	d.saveInterest(m, filter, wanted)
}

func (d *directory) addInterest(m *member, filter string) {
	e := &topic.Entry[relayInterest]{Value: relayInterest{peer: m.peer}}
	m.interests[filter] = e
	if m.peer != nil {
		d.relayed.Add(filter, e)
	}
}
