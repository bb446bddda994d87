package session

import (
	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
)

var entryPool fifo.Pool[store.Entry]

// Backlog is a cursor over a stored queue, with at most one page of the queue in memory. While the receiver keeps up,
// newly committed messages go straight into the page, and the disk is never read.
type Backlog struct {
	Queue store.QueueID
	// Bytes is the size of all entries in the queue. An entry that has been taken counts until it is removed.
	Bytes int64
	// GapLSN covers the last deletion of an entry that the cursor has not reached. A page is read only after that commit,
	// or the entry would be deleted twice.
	GapLSN store.LSN

	page      fifo.Queue[store.Entry]
	pageBytes int
	// next is the Seq of the first entry after the page, and tail is the Seq of the last committed entry.
	next, tail uint64
	// untaken is at least the number of entries that are still to be taken. It is exact unless the queue had gaps when
	// the cursor was made.
	untaken int64
	sweep   *sweepState // nil if no message has an expiry
}

// NewBacklog returns a cursor at the first entry that has not been sent.
func NewBacklog(queue store.QueueID, at store.Position) Backlog {
	b := Backlog{Queue: queue, Bytes: at.Bytes, next: at.Sent + 1, tail: at.Tail, untaken: min(at.Entries, int64(at.Tail-at.Sent))}
	if b.Pending() {
		b.NoteExpiries(at.ExpiresFrom)
	}
	return b
}

// Push records a newly committed entry. The entry is added to the page if it directly follows the page and the page
// is smaller than pageLimit bytes. Otherwise it will be read from disk later. An entry without its message needs a
// call of NoteExpiries.
func (b *Backlog) Push(e store.Entry, pageLimit int) {
	if e.Message != nil {
		b.noteExpiry(e.Message.ExpiresAt)
	}
	b.untaken++
	b.tail = e.Seq
	b.Bytes += int64(e.Size)
	if b.next == e.Seq && b.pageBytes < pageLimit {
		b.add(e)
		b.next++
	}
}

// skip records a newly committed entry that its session is about to delete, so that it is never taken.
func (b *Backlog) skip(e store.Entry) {
	b.tail = e.Seq
	b.Bytes += int64(e.Size)
	if b.next == e.Seq {
		b.next++
	}
}

func (b *Backlog) add(e store.Entry) {
	b.page.Push(&entryPool, e)
	b.pageBytes += int(e.Size)
}

// Pending reports whether there may be entries left to take.
func (b *Backlog) Pending() bool { return b.head() <= b.tail }

// remaining returns how many entries are still to be taken, as far as untaken knows of the gaps.
func (b *Backlog) remaining() int64 { return min(b.untaken, int64(b.tail+1-min(b.head(), b.tail+1))) }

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

// Take removes and returns the entry that Peek returns.
func (b *Backlog) Take() store.Entry {
	b.untaken--
	e := b.page.Pop()
	b.pageBytes -= int(e.Size)
	return e
}

// Release frees the page. Its entries will be read from disk again.
func (b *Backlog) Release() { b.next, b.page, b.pageBytes = b.head(), fifo.Queue[store.Entry]{}, 0 }

// NextPage returns the read that fetches the next page, for when Peek returns nil. Only one may be under way.
func (b *Backlog) NextPage(size int) *Load {
	l := NewPageLoad(b.Queue, b.next, b.tail, size)
	l.After, l.Class = b.GapLSN, classOfEntries(int64(b.tail+1-b.next), b.Bytes)
	return l
}

// NewPageLoad returns the read of up to size bytes of a queue's entries, from the Seq first to the Seq last.
func NewPageLoad(queue store.QueueID, first, last uint64, size int) *Load {
	return &Load{kind: loadPage, Class: store.ClassOfRead(int64(last + 1 - first)), queue: queue, first: first, last: last, size: size}
}

// Entries returns the result of a read from NewPageLoad, and the Seq at which the next page begins.
func (l *Load) Entries() (entries []store.Entry, next uint64) { return l.entries, l.nextSeq }

// SkipTo moves the cursor of a backlog without a page forward to a Seq.
func (b *Backlog) SkipTo(seq uint64) { b.next = max(b.next, seq) }

// Fill adds the entries that a read from NextPage has fetched.
func (b *Backlog) Fill(l *Load) {
	for _, e := range l.entries {
		b.add(e)
	}
	b.next = l.nextSeq
}
