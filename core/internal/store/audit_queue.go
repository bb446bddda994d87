package store

import (
	"fmt"
	"maps"
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// subscriber is the session or group that a queue belongs to.
type subscriber struct {
	kind string // "" until its row has been seen
	name string
}

const (
	sessionSubscriber = "session"
	groupSubscriber   = "group"
)

type auditedQueue struct {
	id QueueID
	subscriber
	// deleted is set if the queue has a key in garbageSpace. replaced is set if its subscriber also has a newer queue.
	deleted, replaced bool

	stored *Position
	found  Position // computed from the entries that are kept

	subscriptions int64
	consumer      *Consumer    // nil unless the session is a durable consumer's
	parked        ParkedTotals // computed from the parked messages that are kept
	// These fields count what a salvage leaves out: rows and entries without a fitting subscriber, entries whose body
	// or payload is missing, and entries that the position shows to be finished.
	orphaned, missingBodies, finished int64
}

func (q *auditedQueue) String() string {
	if q.kind == "" {
		return fmt.Sprintf("queue %d", q.id)
	}
	return fmt.Sprintf("%s %.80q", q.kind, q.name)
}

// queue returns the queue that a key belongs to, or nil if the record is damaged.
func (a *audit) queue(key []byte, suffixLen int, d *decoder) *auditedQueue {
	id := QueueID(d.id(key, suffixLen))
	if d.damaged {
		return nil
	}
	if a.queues[id] == nil {
		a.queues[id], a.seen.lastQueue = &auditedQueue{id: id, found: Position{ExpiresFrom: longAgo}}, max(a.seen.lastQueue, uint64(id))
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
	d.require(len(key) > idKeyLen)
	if d.damaged {
		return false
	}
	value := *d
	kind, sub := key[idKeyLen], a.decodeRow(key[idKeyLen], key[idKeyLen+1:], d)
	q := a.queue(key, -1, d)
	switch {
	case q == nil || q.deleted:
		return false
	case sub.kind != "" && q.kind == "":
		if earlier := a.subscribers[sub]; earlier != nil && (sub.kind != groupSubscriber || !a.replica) {
			// A later queue replaces an earlier one, except in a cluster, where a group has a partition for each node.
			earlier.replaced = true
		}
		q.subscriber, a.subscribers[sub] = sub, q
	case sub.kind != "" || q.kind != sessionSubscriber:
		q.orphaned++
		return false
	case kind == subscriptionRow:
		q.subscriptions++
	case kind == consumerRow:
		q.consumer = new(value.consumer(q.id))
		return false
	case kind == receivedRow && a.Stale: // the record of its PUBREL may have been lost
		a.to.set(key, beforeBackup)
		return false
	}
	return true
}

// decodeRow checks a row of subscriberSpace. If it is the row of a session or group itself, it returns that subscriber.
func (a *audit) decodeRow(kind byte, name []byte, d *decoder) (sub subscriber) {
	switch kind {
	case sessionRow:
		sub = subscriber{sessionSubscriber, d.session(0).ClientID}
		d.require(len(name) == 0)
	case groupRow:
		sub = subscriber{groupSubscriber, d.string()}
		_, _, shared := mqtt.SplitShared(sub.name)
		d.require(len(name) == 0 && shared && mqtt.CheckFilter(sub.name) == nil)
	case subscriptionRow:
		d.require(mqtt.CheckFilter(d.subscriptionRow(string(name)).Filter) == nil)
	case receivedRow:
		d.require(len(name) == 2)
	case consumerRow:
		d.require(d.consumer(0).ID != "" && len(name) == 0)
	case replayRow:
		replay := d.replay(0, 0)
		d.require(len(name) == 8 && replay.RetainSeq < maxID && mqtt.CheckFilter(replay.Filter) == nil)
		if !d.damaged {
			a.referenced.lastRetainSeq = max(a.referenced.lastRetainSeq, replay.RetainSeq)
		}
	default:
		d.fail()
	}
	return sub
}

func (a *audit) position(key []byte, d *decoder) bool {
	at := d.position()
	d.require(at.Oldest <= at.Sent && at.Sent <= at.Tail && at.Tail < maxID)
	if q := a.queue(key, 0, d); q != nil {
		q.stored, q.found.Tail, q.found.Sent, q.found.ExpiresFrom = &at, at.Tail, at.Sent, at.ExpiresFrom
	}
	return false
}

func (a *audit) entry(key []byte, d *decoder) bool {
	e := d.entry(key)
	if e.holdsMessage() {
		e.Message = a.message(d)
	}
	d.requireConsistent(&e, key)
	q, body := a.queue(key, -1, d), a.findBody(e.Body)
	switch {
	case q == nil:
	case q.deleted || q.replaced:
		if body != nil {
			body.deletedRefs++
		}
	case q.kind == "", q.kind == groupSubscriber && (e.Slot != 0 || e.Released):
		q.orphaned++
	case e.Body != 0 && body == nil, e.holdsMessage() && e.Message == nil:
		q.missingBodies++
	case q.isFinished(&e):
		q.finished++
	default:
		q.add(&e)
		if body != nil {
			body.refs++
		}
		a.Queued += int64(flag(!e.Released))
		a.referenced.lastQueue = max(a.referenced.lastQueue, uint64(e.Group))
		if !e.holdsMessage() {
			return true
		}
		a.to.setMessage(key, e.appendHead(nil), e.Message)
	}
	return false
}

// requireConsistent marks the value as damaged if the entry's fields contradict each other, or its key.
func (d *decoder) requireConsistent(e *Entry, key []byte) {
	adopted := len(key) > idKeyLen+8
	d.require(e.Seq < maxID && e.Slot < maxID && e.Group < maxID && (e.Seq != 0 || adopted))
	d.require(adopted == (e.Slot != 0) && (e.PacketID != 0 || !adopted) && (e.Group == 0 || adopted && !e.Released))
	d.require(e.Body == 0 || !adopted && !e.Released)
}

// isFinished reports whether the stored position proves that the delivery of e has ended. The proof holds even if the
// position is out of date.
func (q *auditedQueue) isFinished(e *Entry) bool {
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
	if e.Seq <= at.Sent || e.Released || e.Slot != 0 { // e has been sent, so all earlier entries have been too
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
			a.reportFatal(dbName, "has a position for %v, which is deleted", q)
		case q.deleted:
		case q.replaced:
			a.warn(dbName, "has %v twice; the later one counts", q)
			a.to.set(idKey(nil, garbageSpace, id), nil)
		case q.kind == "":
			a.reportFatal(dbName, "has lost the session or group of %v, and with it %d subscriptions and messages", q, q.orphaned)
		default:
			a.compare(q)
			a.salvageQueue(q)
			a.finishConsumer(q)
		}
	}
}

func (a *audit) compare(q *auditedQueue) {
	if q.orphaned > 0 {
		a.reportFatal(dbName, "has %d records for %v that cannot be its own", q.orphaned, q)
	}
	if q.missingBodies > 0 {
		a.reportFatal(dbName, "has lost the bodies of %d messages for %v", q.missingBodies, q)
	}
	if q.finished > 0 {
		a.warn(dbName, "still has %d messages that %v is done with", q.finished, q)
	}
	switch at, found := q.stored, &q.found; {
	case at == nil:
		a.reportFatal(dbName, "has lost the position of %v in its queue", q)
	case found.Tail != at.Tail || found.Sent != at.Sent:
		a.reportFatal(dbName, "has messages for %v that are newer than its position", q)
	case at.Entries != uncounted && at.Entries != found.Entries+q.missingBodies:
		a.warn(dbName, "counts %d messages for %v, and has %d", at.Entries, q, found.Entries+q.missingBodies)
	case at.Bytes != found.Bytes && q.missingBodies == 0:
		a.warn(dbName, "counts %d bytes of messages for %v, and has %d", at.Bytes, q, found.Bytes)
	}
}

func (a *audit) salvageQueue(q *auditedQueue) {
	a.Sessions += int64(flag(q.kind == sessionSubscriber))
	a.Groups += int64(flag(q.kind == groupSubscriber))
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
