package session

import (
	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
)

var entryPool fifo.Pool[store.Entry]

// Backlog is a cursor over a queue on disk, with at most one page of it in memory. While
// its owner keeps up, committed messages pass straight through, and nothing is read.
type Backlog struct {
	Queue store.QueueID
	// Bytes is the size of the queue's entries, taken or not, until they are removed.
	Bytes int64

	page       fifo.Queue[store.Entry]
	pageBytes  int
	next, tail uint64 // the first Seq that is on disk only, and the last committed
}

// NewBacklog returns a cursor at the first entry that has not been sent.
func NewBacklog(queue store.QueueID, at store.Position) Backlog {
	return Backlog{Queue: queue, Bytes: at.Bytes, next: at.Sent + 1, tail: at.Tail}
}

// Push notes a newly committed entry. It stays in memory if all before it are there, and
// they are less than keep bytes.
func (b *Backlog) Push(e store.Entry, keep int) {
	b.tail = e.Seq
	b.Bytes += int64(e.Size)
	if b.next == e.Seq && b.pageBytes < keep {
		b.add(e)
		b.next++
	}
}

func (b *Backlog) add(e store.Entry) {
	b.page.Push(&entryPool, e)
	b.pageBytes += int(e.Size)
}

// Pending reports whether there may be entries left to take.
func (b *Backlog) Pending() bool { return b.head() <= b.tail }

// left returns how many entries are still to be taken. A group's may have gaps, which it counts too.
func (b *Backlog) left() int64 { return int64(b.tail + 1 - min(b.head(), b.tail+1)) }

func (b *Backlog) head() uint64 {
	if b.page.Len() > 0 {
		return b.page.At(0).Seq
	}
	return b.next
}

// Peek returns the next entry, or nil if it has to be loaded first.
func (b *Backlog) Peek() *store.Entry {
	if b.page.Len() == 0 {
		return nil
	}
	return b.page.At(0)
}

// Take moves past the entry that Peek returns.
func (b *Backlog) Take() store.Entry {
	e := b.page.Pop()
	b.pageBytes -= int(e.Size)
	return e
}

// Release frees the page; its entries will be read again.
func (b *Backlog) Release() { b.next, b.page, b.pageBytes = b.head(), fifo.Queue[store.Entry]{}, 0 }

// NextPage returns the read that Peek needs. Only one may be under way.
func (b *Backlog) NextPage(size int) *Load {
	return &Load{kind: loadPage, queue: b.Queue, first: b.next, last: b.tail, size: size}
}

// Fill takes the result of NextPage.
func (b *Backlog) Fill(l *Load) {
	for _, e := range l.entries {
		b.add(e)
	}
	b.next = l.nextSeq
}
