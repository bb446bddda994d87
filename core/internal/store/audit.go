package store

import (
	"cmp"
	"slices"

	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/core/mqtt"
)

// audit checks a store's records against each other. It must be given them in key order. It passes the valid records
// to its salvager, and recomputes the derived ones, such as counts and positions.
//
// A broker refuses to start if the audit finds a fatal problem, so nothing that any release has written may count as one.
type audit struct {
	Report
	to   *salvager // nil unless the store is being salvaged
	file string    // the file that the current record came from

	// stored is the record of the counters. seen has the highest ids that records have, and referenced has the
	// highest ids that records refer to.
	stored, seen, referenced counters

	bodies      []auditedBody // sorted by id
	queues      map[QueueID]*auditedQueue
	subscribers map[subscriber]*auditedQueue
	expiries    map[string]struct{} // the keys that expirySpace should have

	logProgress logProgress       // as Pebble has recorded it
	payloads    *commitlog.Reader // nil until it is needed
	// damagedSegments has the files that have been reported for a payload.
	damagedSegments map[string]bool
	// err is set if a payload could not be read for another reason than damage.
	err error
}

type auditedBody struct {
	id uint64
	// stored is the body's stored reference count. refs counts the entries of live queues that refer to the body, and
	// deletedRefs those of deleted queues.
	stored, refs, deletedRefs uint64
}

// maxID is higher than any id or sequence number that a store can reach, and far from overflowing.
const maxID = 1 << 62

func newAudit(to *salvager) *audit {
	return &audit{
		to: to, queues: map[QueueID]*auditedQueue{}, subscribers: map[subscriber]*auditedQueue{},
		expiries: map[string]struct{}{}, damagedSegments: map[string]bool{},
	}
}

// auditors has the check for each key space. A check reports whether a salvage should copy the record unchanged.
var auditors = map[byte]func(a *audit, key []byte, d *decoder) (keep bool){
	bodySpace: (*audit).body, refsSpace: (*audit).refs, garbageSpace: (*audit).garbage, counterSpace: (*audit).counters,
	clusterSpace: (*audit).cluster, subscriberSpace: (*audit).row, positionSpace: (*audit).position, entrySpace: (*audit).entry,
	retainedSpace: (*audit).retained, willSpace: (*audit).will, expirySpace: (*audit).expiry,
	logProgressSpace: (*audit).recordedLogProgress, payloadSpace: (*audit).payloadRow, parkedSpace: (*audit).parked,
}

func (a *audit) record(file string, key, value []byte) {
	a.file = dbName + "/" + file
	if len(key) == 0 || auditors[key[0]] == nil {
		a.warn(a.file, "has a record under key %.80q, which is of no known kind", key)
		return
	}
	d := decoder{b: value}
	switch keep := auditors[key[0]](a, key, &d); {
	case d.damaged:
		a.reportFatal(a.file, "has a record under key %.80q that cannot be decoded", key)
	case keep:
		a.to.set(key, value)
	}
}

// id reads the id in a key. Exactly suffixLen bytes must follow the id, unless suffixLen is negative.
func (d *decoder) id(key []byte, suffixLen int) uint64 {
	id := keyID(key)
	d.require(id != 0 && id < maxID && (suffixLen < 0 || len(key) == idKeyLen+suffixLen))
	return id
}

// requireSendable marks the value as damaged if sending m would make a malformed packet.
func (d *decoder) requireSendable(m *Message) {
	d.require(mqtt.CheckTopic(string(m.Topic)) == nil && len(mqtt.Properties(nil).AddExcept(m.Properties)) == len(m.Properties))
}

func (a *audit) body(key []byte, d *decoder) bool {
	id := d.id(key, 0)
	if m := a.message(d); m != nil {
		a.bodies, a.seen.lastBody = append(a.bodies, auditedBody{id: id}), id
		a.to.setMessage(key, nil, m)
	}
	return false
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

// cluster notes that the store is a replica. It does not check the row, which only package cluster can decode.
func (a *audit) cluster([]byte, *decoder) bool {
	a.replica = true
	return false
}

func (a *audit) counters(key []byte, d *decoder) bool {
	c := d.counters()
	d.require(len(key) == 1 && max(c.lastQueue, c.lastBody, c.lastRetainSeq) < maxID)
	if !d.damaged {
		a.stored = c
	}
	return false
}

func (a *audit) retained(key []byte, d *decoder) bool {
	v := d.retainedValue()
	retainSeq, m := v.retainSeq, v.Message
	d.requireSendable(m)
	d.require(retainSeq < maxID && string(m.Topic) == string(key[1:]))
	if d.damaged {
		return false
	}
	a.Retained++
	a.seen.lastRetainSeq, a.seen.lastMessage = max(a.seen.lastRetainSeq, retainSeq), max(a.seen.lastMessage, m.ID)
	if m.ExpiresAt != 0 {
		expiry := expiryKey(nil, m.ExpiresAt, string(m.Topic))
		a.expiries[string(expiry)] = struct{}{}
		a.to.set(expiry, nil)
	}
	return true
}

func (a *audit) will(key []byte, d *decoder) bool {
	d.requireSendable(d.will(string(key[1:])).Message)
	if !d.damaged {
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

// finish makes the checks that need all records. Call it after the last record.
func (a *audit) finish() {
	a.compareWithLog()
	a.finishQueues()
	for _, b := range a.bodies {
		if b.stored != b.refs+b.deletedRefs || b.stored == 0 {
			a.warn(dbName, "counts %d references to message body %d, and has %d", b.stored, b.id, b.refs+b.deletedRefs)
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
	if a.stored.lastQueue < a.seen.lastQueue || a.stored.lastBody < a.seen.lastBody ||
		a.stored.lastRetainSeq < a.seen.lastRetainSeq {
		a.reportFatal(dbName, "has lost track of the ids that are in use")
	}
	a.to.set([]byte{counterSpace}, counters{
		lastQueue:     max(a.stored.lastQueue, a.seen.lastQueue, a.referenced.lastQueue),
		lastBody:      max(a.stored.lastBody, a.seen.lastBody),
		lastRetainSeq: max(a.stored.lastRetainSeq, a.seen.lastRetainSeq, a.referenced.lastRetainSeq),
		retained:      uint64(a.Retained),
		lastMessage:   max(a.stored.lastMessage, a.seen.lastMessage),
	}.append(nil))
}
