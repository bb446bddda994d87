package cluster

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/weirmq/weir/core/internal/store"
)

// The directory's rows in the store, by the first byte of their key. Rows that name a member sort
// after the members. Sessions and their subscriptions are read from the store's own rows.
const (
	positionRow  = "a" // → place
	memberRow    = "b" // number → a member
	claimRow     = "c" // client id → its owner, and who waits
	interestRow  = "i" // node, 0, filter → nothing
	partitionRow = "p" // queue → a part
)

func (d *directory) savePosition() {
	d.replica.SetRow(positionRow, store.Fields{}.Text(d.log).Ints(d.applied, d.resume, d.joins, uint64(d.lastPartition)))
}

func (d *directory) saveMember(m *member) {
	for i, other := range d.members {
		if other == m {
			value := store.Fields{}.Text(m.name).Ints(m.epoch, m.joinNumber, m.lastBatch).Bool(m.active).Ints(uint64(m.level))
			d.replica.SetRow(fmt.Sprintf("%s%08d", memberRow, i), value)
		}
	}
}

func (d *directory) saveClaim(id string, c *claim) {
	var value store.Fields
	if c != nil {
		value = value.Text(c.owner.name).Ints(uint64(len(c.waiting)))
		for _, m := range c.waiting {
			value = value.Text(m.name)
		}
	}
	d.replica.SetRow(claimRow+id, value)
}

func (d *directory) saveInterest(m *member, filter string, wanted bool) {
	var value []byte
	if wanted {
		value = []byte{}
	}
	d.replica.SetRow(interestRow+m.name+"\x00"+filter, value)
}

func partitionKey(queue store.QueueID) string {
	return fmt.Sprintf("%s%016x", partitionRow, uint64(queue))
}

func (d *directory) savePartition(p *partition) {
	d.touchGroup(p.group.filter)
	d.replica.SetRow(partitionKey(p.queue), store.Fields{}.Text(p.group.filter).Text(p.owner.name).Bool(p.primary).Ints(uint64(p.online), uint64(p.persistent)).Bool(p.stalled))
}

// loadDirectory reads the directory from a store. One without a place in the log is emptied: it is
// new, or an installation of a snapshot was cut short.
func loadDirectory(st *store.Store, replica *store.Replica, self string, peer func(string) *peer) (*directory, error) {
	d := newDirectory(replica, self, peer)
	if err := replica.Rows(d.loadRow); err != nil {
		return nil, err
	}
	if d.log == "" {
		return d, replica.Clear()
	}
	loader := restorer{d: d}
	if err := errors.Join(st.Restore(&loader), loader.err); err != nil {
		return nil, err
	}
	d.finishGroupChanges()
	d.effects = effects{}
	return d, nil
}

func (d *directory) loadRow(key string, r *store.Reader) {
	known := func(name string) *member {
		m := d.member(name)
		if m == nil {
			r.Fail()
			return new(member)
		}
		return m
	}
	switch kind, name := key[:min(len(key), 1)], key[min(len(key), 1):]; kind {
	case positionRow:
		d.position = position{r.Text(), r.Int(), r.Int(), r.Int(), store.QueueID(r.Int())}
	case memberRow:
		m := d.addMember(r.Text())
		m.epoch, m.joinNumber, m.lastBatch, m.active = r.Int(), r.Int(), r.Int(), r.Bool()
		m.level = readLevel(r)
	case claimRow:
		c := &claim{owner: known(r.Text())}
		for range r.Count() {
			c.waiting = append(c.waiting, known(r.Text()))
		}
		d.claims[name] = c
		c.owner.ids++
	case interestRow:
		node, filter, _ := strings.Cut(name, "\x00")
		if m := known(node); r.Err() == nil {
			d.addInterest(m, filter)
		}
	case partitionRow:
		queue, err := strconv.ParseUint(name, 16, 64)
		if err != nil {
			r.Fail()
		}
		p := &partition{queue: store.QueueID(queue), group: d.touchGroup(r.Text()), owner: known(r.Text()), primary: r.Bool()}
		p.online, p.persistent, p.stalled = int(r.Int()), int(r.Int()), r.Bool()
		p.group.partitions, d.partitions[p.queue] = append(p.group.partitions, p), p
		d.updateBacklogBytes(p.queue)
	default:
		r.Fail()
	}
}

// restorer implements store.Restorer.
type restorer struct {
	d   *directory
	err error
}

func (*restorer) RestoreGroup(store.Group, store.Position) {}

func (r *restorer) RestoreSession(stored *store.StoredSession) {
	if r.claim(stored.ClientID) == nil {
		return
	}
	r.d.saveSession(&stored.Session)
	r.d.updateBacklogBytes(stored.Queue)
	for _, sub := range stored.Subscriptions {
		r.d.subscribe(&store.Subscribe{Queue: stored.Queue, Subscription: sub})
	}
}

func (r *restorer) RestoreWill(w store.Will) {
	if c := r.claim(w.ClientID); c != nil {
		c.will = true
	}
}

func (r *restorer) claim(id string) *claim {
	c := r.d.claims[id]
	if c == nil {
		r.err = fmt.Errorf("the store has a session or a will for the client %.100q, but no node for it; empty the data folder, and the node will catch up from the others", id)
	}
	return c
}
