package sharedsub

import (
	"cmp"
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// lane says which of a group's queues a held message has come from. Each lane has its own heldQueue.
type lane uint8

const (
	storedLane     lane = iota // the backlog
	memoryLane                 // the queues returned and waiting
	atMostOnceLane             // the QoS 0 messages
	lanes
)

// maxHeldPages bounds the pages of the stored lane that are in memory.
const maxHeldPages = 8

// heldQueue has the held messages of one lane, of which there is at least one. They have ascending numbers from 1, with gaps.
// In the stored lane, the number is the Seq, and only some pages are in memory. Any other lane is a single page.
type heldQueue struct {
	lane  lane
	count int64
	// No message has a number below oldest, or from end on. The messages below reviewed need no review.
	oldest, reviewed, end uint64
	// needsReview is set if a review may find something to do. reported is set once reportHeld has logged a line.
	needsReview, reported bool
	// pages has the pages in memory, with the last one used at the end. They do not overlap.
	pages []*heldPage
	disk  *heldOnDisk // nil unless the lane is the stored one
}

// heldPage has all the held messages with a number from first up to, but not including, end.
type heldPage struct {
	first, end uint64
	entries    []heldEntry
	// removed counts the entries that have no message any more, and weight is that of the others.
	removed, weight int
}

type heldEntry struct {
	store.Entry
	number uint64
	why    session.Drop // the reason to report if all members refuse the message
}

func (g *Group) newHeldQueue(in lane, seq uint64) *heldQueue {
	if in != storedLane {
		return &heldQueue{lane: in, oldest: 1, reviewed: 1, end: 1}
	}
	q := &heldQueue{lane: in, oldest: seq, reviewed: seq, end: seq}
	q.disk = newHeldOnDisk(g, q)
	return q
}

// add appends a message. In the stored lane, a page takes no more once it has pageSize bytes.
func (q *heldQueue) add(e heldEntry, pageSize int) {
	p := q.pageOf(q.end - 1)
	if p == nil || q.lane == storedLane && p.weight >= pageSize {
		p = &heldPage{first: q.end}
		q.addPage(p, pageSize)
	}
	if 2*p.removed > len(p.entries) {
		p.entries, p.removed = slices.DeleteFunc(p.entries, func(e heldEntry) bool { return e.Message == nil }), 0
	}
	p.add(e)
	p.end, q.end = e.number+1, e.number+1
	q.count++
}

func (p *heldPage) add(e heldEntry) {
	p.entries = append(p.entries, e)
	p.weight += e.Message.Weight()
}

// addPage adds a page, in place of those that have been unused for the longest time if there are too many.
func (q *heldQueue) addPage(p *heldPage, pageSize int) {
	for len(q.pages) >= maxHeldPages || q.weight() > maxHeldPages*pageSize {
		q.pages = slices.Delete(q.pages, 0, 1)
	}
	q.pages = append(q.pages, p)
}

// pageOf returns the page for a number, or nil if that is not in memory.
func (q *heldQueue) pageOf(number uint64) *heldPage {
	for i, p := range slices.Backward(q.pages) {
		if p.first <= number && number < p.end {
			q.pages = append(slices.Delete(q.pages, i, i+1), p)
			return p
		}
	}
	return nil
}

// search returns the index of the first entry whose number is at least the given one.
func (p *heldPage) search(number uint64) (i int, found bool) {
	return slices.BinarySearchFunc(p.entries, number, func(e heldEntry, n uint64) int { return cmp.Compare(e.number, n) })
}

// find returns the first message with a number of at least from, and that number. The pointer is valid until the next add.
// Without a message, at is q.end if there is none, and otherwise the number from which a page has to be read.
func (q *heldQueue) find(from uint64) (e *heldEntry, at uint64) {
	for at = max(from, q.oldest); e == nil && at < q.end; {
		p := q.pageOf(at)
		if p == nil {
			break
		}
		i, _ := p.search(at)
		for i < len(p.entries) && p.entries[i].Message == nil {
			i++
		}
		at = p.end
		if i < len(p.entries) {
			e, at = &p.entries[i], p.entries[i].number
		}
	}
	if from <= q.oldest {
		q.oldest = at
	}
	return e, at
}

// inMemory returns the message with a number, or nil if its page is not in memory.
func (q *heldQueue) inMemory(number uint64) *heldEntry {
	if p := q.pageOf(number); p != nil {
		if i, found := p.search(number); found {
			return &p.entries[i]
		}
	}
	return nil
}

// remove frees the message of an entry.
func (q *heldQueue) remove(e *heldEntry) {
	p := q.pageOf(e.number)
	p.removed++
	p.weight -= e.Message.Weight()
	e.Entry = store.Entry{}
}

// weight returns the weight of the messages in memory.
func (q *heldQueue) weight() (n int) {
	for _, p := range q.pages {
		n += p.weight
	}
	return n
}
