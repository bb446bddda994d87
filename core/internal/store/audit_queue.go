package store

import (
	"fmt"
	"maps"
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// owner is a session or a group.
type owner struct {
	kind string // "" while its row has not been seen
	name string
}

const (
	sessionOwner = "session"
	groupOwner   = "group"
)

type auditedQueue struct {
	id QueueID
	owner
	// deleted has a key in garbageSpace. replaced has an owner for which there is a later queue.
	deleted, replaced bool

	stored *Position
	found  Position // from the entries that are kept

	subscriptions int64
	// These count what is left out: rows and entries with no owner, entries whose body is missing, and
	// entries that the position has passed.
	stray, bodiless, passed int64
}

func (q *auditedQueue) String() string {
	if q.kind == "" {
		return fmt.Sprintf("queue %d", q.id)
	}
	return fmt.Sprintf("%s %.80q", q.kind, q.name)
}

// queue returns the queue that a key belongs to, or nil if the record is damaged.
func (a *audit) queue(key []byte, more int, d *decoder) *auditedQueue {
	id := QueueID(d.id(key, more))
	if d.damaged {
		return nil
	}
	if a.queues[id] == nil {
		a.queues[id], a.seen.lastQueue = &auditedQueue{id: id}, max(a.seen.lastQueue, uint64(id))
	}
	return a.queues[id]
}

func (a *audit) garbage(key []byte, d *decoder) bool {
	if q := a.queue(key, 0, d); q != nil {
		q.deleted = true
	}
	return false
}

func (a *audit) row(key []byte, d *decoder) bool {
	if d.require(len(key) > idKeyLen); d.damaged {
		return false
	}
	kind, who := key[idKeyLen], a.decodeRow(key[idKeyLen], key[idKeyLen+1:], d)
	q := a.queue(key, -1, d)
	switch {
	case q == nil || q.deleted:
		return false
	case who.kind != "" && q.kind == "":
		if earlier := a.owners[who]; earlier != nil && (who.kind != groupOwner || !a.replica) { // a cluster has a part at each node
			earlier.replaced = true
		}
		q.owner, a.owners[who] = who, q
	case who.kind != "" || q.kind != sessionOwner:
		q.stray++
		return false
	case kind == subscriptionRow:
		q.subscriptions++
	case kind == receivedRow && a.Stale: // its release may be among what is lost
		a.to.set(key, doubtful)
		return false
	}
	return true
}

// decodeRow returns the owner, if the row is that of one.
func (a *audit) decodeRow(kind byte, name []byte, d *decoder) (who owner) {
	switch kind {
	case sessionRow:
		who = owner{sessionOwner, d.session(0).ClientID}
		d.require(len(name) == 0)
	case groupRow:
		who = owner{groupOwner, d.string()}
		_, _, shared := mqtt.SplitShared(who.name)
		d.require(len(name) == 0 && shared && mqtt.CheckFilter(who.name) == nil)
	case subscriptionRow:
		d.require(mqtt.CheckFilter(d.subscription(string(name)).Filter) == nil)
	case receivedRow:
		d.require(len(name) == 2)
	case replayRow:
		scan := d.scan(0, 0)
		if d.require(len(name) == 8 && scan.RetainSeq < maxID && mqtt.CheckFilter(scan.Filter) == nil); !d.damaged {
			a.named.lastRetainSeq = max(a.named.lastRetainSeq, scan.RetainSeq)
		}
	default:
		d.fail()
	}
	return who
}

func (a *audit) position(key []byte, d *decoder) bool {
	at := d.position()
	d.require(at.Oldest <= at.Sent && at.Sent <= at.Tail && at.Tail < maxID)
	if q := a.queue(key, 0, d); q != nil {
		q.stored, q.found.Tail, q.found.Sent = &at, at.Tail, at.Sent
	}
	return false
}

func (a *audit) entry(key []byte, d *decoder) bool {
	e := d.entry(key)
	if e.Body == 0 && !e.Released {
		d.requireSendable(d.message())
	}
	adopted := len(key) > idKeyLen+8
	d.require(e.Seq < maxID && e.Slot < maxID && e.Group < maxID && (e.Seq != 0 || adopted))
	d.require(adopted == (e.Slot != 0) && (e.PacketID != 0 || !adopted) && (e.Group == 0 || adopted && !e.Released))
	d.require(e.Body == 0 || !adopted && !e.Released)
	q, body := a.queue(key, -1, d), a.findBody(e.Body)
	switch {
	case q == nil:
	case q.deleted || q.replaced:
		if body != nil {
			body.dying++
		}
	case q.kind == "", q.kind == groupOwner && (adopted || e.Released):
		q.stray++
	case e.Body != 0 && body == nil:
		q.bodiless++
	case q.hasPassed(&e):
		q.passed++
	default:
		if q.add(&e); body != nil {
			body.refs++
		}
		a.Queued += int64(flag(!e.Released))
		a.named.lastQueue = max(a.named.lastQueue, uint64(e.Group))
		return true
	}
	return false
}

// hasPassed reports whether the position proves that an entry was done with. An old position does so too.
func (q *auditedQueue) hasPassed(e *Entry) bool {
	switch at := q.stored; {
	case at == nil:
		return false
	case at.Count > 0:
		return e.Seq < at.Oldest
	default:
		return e.Seq < at.Sent || e.Seq == at.Sent && e.Slot == 0
	}
}

func (q *auditedQueue) add(e *Entry) {
	at := &q.found
	if at.Entries == 0 {
		at.Oldest = e.Seq
	}
	at.Tail, at.Bytes, at.Entries = max(at.Tail, e.Seq), at.Bytes+int64(e.Size), at.Entries+1
	if e.Seq <= at.Sent || e.Released || e.Slot != 0 { // it has been sent, and so have all before it
		at.Sent, at.Count = max(at.Sent, e.Seq), uint64(at.Entries)
	}
	if e.Group != 0 && !slices.Contains(at.Groups, e.Group) {
		at.Groups = append(at.Groups, e.Group)
	}
}

func (a *audit) finishQueues() {
	for _, id := range slices.Sorted(maps.Keys(a.queues)) {
		switch q := a.queues[id]; {
		case q.deleted && q.stored != nil:
			a.condemn(dbName, "has a position for %v, which is deleted", q)
		case q.deleted:
		case q.replaced:
			a.warn(dbName, "has %v twice; the later one counts", q)
			a.to.set(idKey(nil, garbageSpace, id), nil)
		case q.kind == "":
			a.condemn(dbName, "has lost the session or group of %v, and with it %d subscriptions and messages", q, q.stray)
		default:
			a.compare(q)
			a.keep(q)
		}
	}
}

func (a *audit) compare(q *auditedQueue) {
	if q.stray > 0 {
		a.condemn(dbName, "has %d records for %v that cannot be its own", q.stray, q)
	}
	if q.bodiless > 0 {
		a.condemn(dbName, "has lost the bodies of %d messages for %v", q.bodiless, q)
	}
	if q.passed > 0 {
		a.warn(dbName, "still has %d messages that %v is done with", q.passed, q)
	}
	switch at, found := q.stored, &q.found; {
	case at == nil:
		a.condemn(dbName, "has lost the position of %v in its queue", q)
	case found.Tail != at.Tail || found.Sent != at.Sent:
		a.condemn(dbName, "has messages for %v that are newer than its position", q)
	case at.Entries != uncounted && at.Entries != found.Entries+q.bodiless:
		a.warn(dbName, "counts %d messages for %v, and has %d", at.Entries, q, found.Entries+q.bodiless)
	case at.Bytes != found.Bytes && q.bodiless == 0:
		a.warn(dbName, "counts %d bytes of messages for %v, and has %d", at.Bytes, q, found.Bytes)
	}
}

func (a *audit) keep(q *auditedQueue) {
	a.Sessions += int64(flag(q.kind == sessionOwner))
	a.Groups += int64(flag(q.kind == groupOwner))
	a.Subscriptions += q.subscriptions
	switch at := &q.found; {
	case at.Entries == 0:
		at.Sent = at.Tail
	case at.Count == 0:
		at.Sent, at.Oldest = at.Oldest-1, 0
	}
	if a.to != nil {
		a.to.set(idKey(nil, positionSpace, q.id), q.found.append(nil))
	}
}
