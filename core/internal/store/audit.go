package store

import (
	"cmp"
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// audit takes a store's records in the order of their keys, and holds them to each other. What is sound
// goes to its salvager, and what can be worked out from the rest, such as counts, is worked out afresh.
//
// A broker refuses to start on what audit condemns, so that must be nothing that any release has written.
type audit struct {
	Report
	to   *salvager // may be nil
	file string    // of the current record

	// stored is the counters' record. seen has the highest ids of records, and named those that they refer to.
	stored, seen, named counters

	bodies   []auditedBody // by id
	queues   map[QueueID]*auditedQueue
	owners   map[owner]*auditedQueue
	expiries map[string]struct{} // the keys that expirySpace should have
}

type auditedBody struct {
	id uint64
	// stored is its reference count. refs and dying count the entries of live and of deleted queues.
	stored, refs, dying uint64
}

// maxID is beyond any id or sequence number that can be reached, and far from an overflow.
const maxID = 1 << 62

func newAudit(to *salvager) *audit {
	return &audit{to: to, queues: map[QueueID]*auditedQueue{}, owners: map[owner]*auditedQueue{}, expiries: map[string]struct{}{}}
}

var auditors = map[byte]func(a *audit, key []byte, d *decoder) (keep bool){
	bodySpace: (*audit).body, refsSpace: (*audit).refs, garbageSpace: (*audit).garbage, counterSpace: (*audit).counters,
	clusterSpace: (*audit).cluster, ownerSpace: (*audit).row, positionSpace: (*audit).position, entrySpace: (*audit).entry,
	retainedSpace: (*audit).retained, willSpace: (*audit).will, expirySpace: (*audit).expiry,
}

func (a *audit) record(file string, key, value []byte) {
	if a.file = dbName + "/" + file; len(key) == 0 || auditors[key[0]] == nil {
		a.warn(a.file, "has a record under key %.80q, which is of no known kind", key)
		return
	}
	d := decoder{b: value}
	switch keep := auditors[key[0]](a, key, &d); {
	case d.damaged:
		a.condemn(a.file, "has a record under key %.80q that cannot be decoded", key)
	case keep:
		a.to.set(key, value)
	}
}

// id reads the id in a key, which has a number of bytes more, or any number if that is negative.
func (d *decoder) id(key []byte, more int) uint64 {
	id := keyID(key)
	d.require(id != 0 && id < maxID && (more < 0 || len(key) == idKeyLen+more))
	return id
}

// requireSendable refuses a message that would make a malformed packet.
func (d *decoder) requireSendable(m *Message) {
	d.require(mqtt.CheckTopic(string(m.Topic)) == nil && len(mqtt.Properties(nil).AddExcept(m.Properties)) == len(m.Properties))
}

func (a *audit) body(key []byte, d *decoder) bool {
	id := d.id(key, 0)
	if d.requireSendable(d.message()); !d.damaged {
		a.bodies, a.seen.lastBody = append(a.bodies, auditedBody{id: id}), id
	}
	return true
}

func (a *audit) findBody(id uint64) *auditedBody {
	if i, found := slices.BinarySearchFunc(a.bodies, id, func(b auditedBody, id uint64) int { return cmp.Compare(b.id, id) }); found {
		return &a.bodies[i]
	}
	return nil
}

func (a *audit) refs(key []byte, d *decoder) bool {
	switch body, refs := a.findBody(d.id(key, 0)), d.uint(); {
	case d.damaged:
	case body == nil:
		a.warn(a.file, "counts references to message body %d, which is missing", keyID(key))
	default:
		body.stored = refs
	}
	return false
}

// cluster leaves the rows of a replica's owner to that.
func (a *audit) cluster([]byte, *decoder) bool {
	a.replica = true
	return false
}

func (a *audit) counters(key []byte, d *decoder) bool {
	c := d.counters()
	if d.require(len(key) == 1 && max(c.lastQueue, c.lastBody, c.lastRetainSeq) < maxID); !d.damaged {
		a.stored = c
	}
	return false
}

func (a *audit) retained(key []byte, d *decoder) bool {
	stamp, _ := d.retainedHead()
	m := d.message()
	d.requireSendable(m)
	if d.require(stamp < maxID && string(m.Topic) == string(key[1:])); d.damaged {
		return false
	}
	a.Retained++
	if a.seen.lastRetainSeq = max(a.seen.lastRetainSeq, stamp); m.ExpiresAt != 0 {
		expiry := expiryKey(nil, m.ExpiresAt, string(m.Topic))
		a.expiries[string(expiry)] = struct{}{}
		a.to.set(expiry, nil)
	}
	return true
}

func (a *audit) will(key []byte, d *decoder) bool {
	if d.requireSendable(d.will(string(key[1:])).Message); !d.damaged {
		a.Wills++
	}
	return true
}

func (a *audit) expiry(key []byte, _ *decoder) bool {
	if _, expected := a.expiries[string(key)]; !expected {
		a.warn(a.file, "has an expiry for the topic %.80q, which has no such retained message", key[min(idKeyLen, len(key)):])
	}
	delete(a.expiries, string(key))
	return false
}

// finish follows the last record.
func (a *audit) finish() {
	a.finishQueues()
	for _, b := range a.bodies {
		if b.stored != b.refs+b.dying || b.stored == 0 {
			a.warn(dbName, "counts %d references to message body %d, and has %d", b.stored, b.id, b.refs+b.dying)
		}
		if b.refs == 0 {
			a.to.delete(idKey(nil, bodySpace, b.id))
		} else {
			a.to.set(idKey(nil, refsSpace, b.id), appendInts(nil, b.refs))
		}
	}
	if len(a.expiries) > 0 {
		a.warn(dbName, "lacks the expiry of %d retained messages", len(a.expiries))
	}
	if a.stored.retained != uint64(a.Retained) {
		a.warn(dbName, "counts %d retained messages, and has %d", a.stored.retained, a.Retained)
	}
	if a.stored.lastQueue < a.seen.lastQueue || a.stored.lastBody < a.seen.lastBody || a.stored.lastRetainSeq < a.seen.lastRetainSeq {
		a.condemn(dbName, "has lost track of the ids that are in use")
	}
	a.to.set([]byte{counterSpace}, counters{
		lastQueue:     max(a.stored.lastQueue, a.seen.lastQueue, a.named.lastQueue),
		lastBody:      max(a.stored.lastBody, a.seen.lastBody),
		lastRetainSeq: max(a.stored.lastRetainSeq, a.seen.lastRetainSeq, a.named.lastRetainSeq),
		retained:      uint64(a.Retained),
	}.append(nil))
}
