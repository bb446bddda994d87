package cluster

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/internal/store"
)

// The directory is saved as rows in the store, and these are the first bytes of their keys. Rows are loaded in key
// order, so a row that names a member must sort after memberRow. Sessions and subscriptions need no rows here, since
// the directory reads them from the store's own data.
const (
	positionRow  = "a" // key: nothing more; value: the position
	memberRow    = "b" // key: the member's index; value: the member
	claimRow     = "c" // key: client id; value: the owner and the waiting members
	interestRow  = "i" // key: node name, a zero byte, filter; value: empty
	partitionRow = "p" // key: queue id; value: the partition
)

func (d *directory) savePosition() {
	d.replica.SetRow(positionRow, store.Fields{}.Text(d.logID).Ints(d.applied, d.resume, d.joins, uint64(d.lastPartition)))
}

func (d *directory) saveMember(m *member) {
	for i, other := range d.members {
		if other == m {
			value := store.Fields{}.Text(m.name).Ints(m.epoch, m.joinNumber, m.lastBatch).Bool(m.active).Ints(uint64(m.level))
			d.replica.SetRow(fmt.Sprintf("%s%08d", memberRow, i), value)
		}
	}
}

// saveClaim writes the row of a client id, or deletes the row if c is nil.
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

// savePartition writes a partition's row, and notes that its group has changed.
func (d *directory) savePartition(p *partition) {
	d.touchGroup(p.group.filter)
	value := store.Fields{}.Text(p.group.filter).Text(p.owner.name).Bool(p.primary)
	d.replica.SetRow(partitionKey(p.queue), value.Ints(uint64(p.online), uint64(p.persistent)).Bool(p.stalled))
}

// loadDirectory reads the directory from a store. If the store has no position in the log, it is cleared: either it is
// new, or the installation of a snapshot was interrupted.
func loadDirectory(st *store.Store, replica *store.Replica, self string, peer func(string) *peer) (*directory, error) {
	d := newDirectory(replica, self, peer)
	if err := replica.Rows(d.loadRow); err != nil {
		return nil, err
	}
	if d.logID == "" {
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

// loadRow adds one row to the directory. It marks r as failed if the row is invalid.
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
		d.weights.sessions.Add(quota.Claim(name))
		c.owner.ownedIDs++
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

// restorer adds the store's sessions and wills to a directory. It implements store.Restorer.
type restorer struct {
	d   *directory
	err error
}

func (*restorer) RestoreGroup(store.Group, store.Position) {}

func (r *restorer) RestoreSession(stored *store.StoredSession) {
	if r.claim(stored.ClientID) == nil {
		return
	}
	r.d.applySession(&stored.Session)
	if stored.Consumer != nil {
		r.d.applyConsumer(stored.Consumer)
	}
	r.d.updateBacklogBytes(stored.Queue)
	for _, sub := range stored.Subscriptions {
		r.d.subscribe(&store.Subscribe{Queue: stored.Queue, Subscription: sub})
	}
}

func (r *restorer) RestoreWill(w store.Will) {
	if c := r.claim(w.ClientID); c != nil {
		r.d.applyWill(c, &w)
	}
}

// claim returns the claim of a client id. If there is none, the store is inconsistent, and claim sets r.err.
func (r *restorer) claim(id string) *claim {
	c := r.d.claims[id]
	if c == nil {
		r.err = fmt.Errorf("the store has a session or a will for the client %.100q, but no node for it; empty the data folder, and the node will catch up from the others", id)
	}
	return c
}
