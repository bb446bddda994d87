package store

import (
	"cmp"
	"iter"
	"sort"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store/commitlog"
)

// An entry, a body or a position is recent while it is in the commit log and in memory, but has no key in Pebble. Most
// messages are acknowledged while they are recent, and so never reach Pebble. A checkpoint moves the others there.

// recent holds everything that is recent.
type recent struct {
	// queues lists the queues that have a recentQueue, apart from those that a checkpoint has taken for its own list.
	queues []*queue
	// bodies is in the order of the ids, and never begins with a gap.
	bodies fifo.Queue[recentBody]
	// weight is roughly the memory that all of it takes.
	weight int
}

// recentQueue is the recent part of one queue. All older entries of either list are in Pebble.
type recentQueue struct {
	queued, adopted entryList
	// positionIn is the segment with the last change of the queue's position.
	positionIn commitlog.Segment
}

// recentEntry is an entry, or a gap if it is not Stored. A gap keeps the Seq and Slot of an entry that was removed.
type recentEntry struct {
	Entry
	// payloadAt is where the commit log has the entry's payload. For an entry without one, only the segment counts.
	payloadAt commitlog.Position
}

// recentBody is a body, or a gap if it has no references.
type recentBody struct {
	id, refs  uint64
	message   *Message
	payloadAt commitlog.Position
}

// These are the weights of the structs above, without any message.
const recentQueueWeight, recentEntryWeight, recentBodyWeight = 32, 88, 32

var (
	recentEntryPool fifo.Pool[recentEntry]
	recentBodyPool  fifo.Pool[recentBody]
)

// entryList holds recent entries in the order of their keys, which is also that of their age. It never begins with a gap.
type entryList struct{ fifo.Queue[recentEntry] }

// compare orders the entries of a queue as their keys are ordered.
func (r *Ref) compare(other *Ref) int {
	return cmp.Or(cmp.Compare(r.Seq, other.Seq), cmp.Compare(r.Slot, other.Slot))
}

// search returns the index of the first entry or gap that is not before ref.
func (l *entryList) search(ref *Ref) int {
	if l.Len() == 0 || l.At(0).compare(ref) >= 0 { // entries are mostly removed in order
		return 0
	}
	return sort.Search(l.Len(), func(i int) bool { return l.At(i).compare(ref) >= 0 })
}

// between yields the entries from Seq first to Seq last. The list must not change meanwhile.
func (l *entryList) between(first, last uint64) iter.Seq[*recentEntry] {
	return func(yield func(*recentEntry) bool) {
		for i := l.search(&Ref{Seq: first}); i < l.Len() && l.At(i).Seq <= last; i++ {
			if e := l.At(i); e.Stored() && !yield(e) {
				return
			}
		}
	}
}

func (rq *recentQueue) listFor(ref *Ref) *entryList {
	if ref.Slot != 0 {
		return &rq.adopted
	}
	return &rq.queued
}

// findRecent returns an entry if it is recent, or else nil. q may be nil.
func (q *queue) findRecent(ref *Ref) *recentEntry {
	if q == nil || q.recent == nil {
		return nil
	}
	l := q.recent.listFor(ref)
	if i := l.search(ref); i < l.Len() && l.At(i).compare(ref) == 0 && l.At(i).Stored() {
		return l.At(i)
	}
	return nil
}

// of returns the recent part of a queue, which it creates if necessary.
func (r *recent) of(q *queue) *recentQueue {
	if q.recent == nil {
		q.recent = new(recentQueue)
		r.queues, r.weight = append(r.queues, q), r.weight+recentQueueWeight
	}
	return q.recent
}

func (r *recent) addEntry(q *queue, e *Entry, payloadAt commitlog.Position) {
	l := r.of(q).listFor(&e.Ref)
	l.Push(&recentEntryPool, recentEntry{*e, payloadAt})
	r.weight += recentEntryWeight + e.ownWeight()
	// In a cluster, a session that moves to another node may begin its slots again.
	for i := l.Len() - 1; i > 0 && l.At(i-1).compare(&l.At(i).Ref) >= 0; i-- {
		*l.At(i - 1), *l.At(i) = *l.At(i), *l.At(i - 1)
	}
}

// ownWeight is the weight of the message if the entry holds it, and 0 if a body does or if it has been released.
func (e *Entry) ownWeight() int {
	if e.Body != 0 || e.Released {
		return 0
	}
	return int(e.Size) + messageOverhead
}

// messageOverhead is how much more memory a kept message takes than its Weight says.
const messageOverhead = 80

// replaceEntry overwrites a recent entry with one that has no message.
func (r *recent) replaceEntry(e *recentEntry, with Entry) {
	r.weight -= e.ownWeight()
	e.Entry = with
}

// removeEntry replaces a recent entry of q with a gap. e is invalid afterwards.
func (r *recent) removeEntry(q *queue, e *recentEntry) {
	l := q.recent.listFor(&e.Ref)
	r.replaceEntry(e, Entry{Ref: Ref{Seq: e.Seq, Slot: e.Slot, Released: true}})
	r.popEntries(l, 0)
}

// popEntries removes the first n entries and gaps of a list, and any gaps that follow them.
func (r *recent) popEntries(l *entryList, n int) {
	for ; l.Len() > 0 && (n > 0 || !l.At(0).Stored()); n-- {
		r.weight -= recentEntryWeight + l.At(0).ownWeight()
		l.Pop()
	}
}

func (r *recent) addBody(body recentBody) {
	r.bodies.Push(&recentBodyPool, body)
	r.weight += recentBodyWeight + body.message.Weight() + messageOverhead
}

// findBody returns a body if it is recent, or else nil.
func (r *recent) findBody(id uint64) *recentBody {
	i := sort.Search(r.bodies.Len(), func(i int) bool { return r.bodies.At(i).id >= id })
	if i < r.bodies.Len() && r.bodies.At(i).id == id && r.bodies.At(i).refs > 0 {
		return r.bodies.At(i)
	}
	return nil
}

// removeBody replaces a body with a gap. body is invalid afterwards.
func (r *recent) removeBody(body *recentBody) {
	r.weight -= body.message.Weight() + messageOverhead
	body.refs, body.message = 0, nil
	r.popBodies(0)
}

// popBodies is like popEntries, for the bodies.
func (r *recent) popBodies(n int) {
	for ; r.bodies.Len() > 0 && (n > 0 || r.bodies.At(0).refs == 0); n-- {
		if body := r.bodies.Pop(); body.message != nil {
			r.weight -= body.message.Weight() + messageOverhead
		}
		r.weight -= recentBodyWeight
	}
}
