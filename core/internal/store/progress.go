package store

import "sync"

// Progress records what a session or group has done with the entries of its queue. Only that session or group removes
// entries, and it must remove each only once, because bodies are reference-counted.
type Progress struct {
	Queue QueueID
	// Inflight is the new state of a session's deliveries. A group leaves it zero.
	Inflight Inflight
	// Adopted lists new adopted entries. An adopted entry is a message that was not published to the session's queue,
	// but came from a retained message or a shared subscription group. The session writes it to its queue when it
	// sends it, so that it can resend it after a crash. A queued message that needs another packet id is adopted too.
	Adopted []Entry
	// Released entries lose their message, but stay in the queue until they are removed, so that PUBREL can be resent.
	Released []Ref
	Removed  []Ref
	// Expiry, unless it is zero, is what a look at the whole queue has found.
	Expiry ExpiryBound

	pooled bool
	room   [1]Record
}

var progressPool sync.Pool

// NewProgress returns an empty Progress, which the store reuses after its commit.
func NewProgress(q QueueID) *Progress {
	p, _ := progressPool.Get().(*Progress)
	if p == nil {
		p = &Progress{pooled: true}
	}
	p.Queue = q
	return p
}

// Room returns an empty list with room for p, so that the Append of p alone needs no allocation.
func (p *Progress) Room() []Record { return p.room[:0] }

// recycle is called once p has been committed.
func (p *Progress) recycle() {
	if !p.pooled || cap(p.Adopted) > 64 || cap(p.Removed) > 256 {
		return
	}
	clear(p.Adopted)
	p.Inflight, p.Expiry, p.Adopted, p.Released, p.Removed = Inflight{}, ExpiryBound{}, p.Adopted[:0], nil, p.Removed[:0]
	progressPool.Put(p)
}

// ExpiryBound replaces a Position's ExpiresFrom, provided that the queue has not grown beyond Tail meanwhile.
type ExpiryBound struct {
	Tail        uint64
	ExpiresFrom Time
}

func (p *Progress) weight() int {
	n := 128 + 32*(len(p.Released)+len(p.Removed))
	for i := range p.Adopted {
		n += int(p.Adopted[i].Size)
	}
	return n
}

func (p *Progress) apply(b *batch) {
	q := b.touch(p.Queue)
	if q == nil {
		return
	}
	p.Inflight.Sent = max(p.Inflight.Sent, q.Sent)
	q.Inflight = p.Inflight
	if p.Expiry.Tail == q.Tail {
		q.ExpiresFrom = p.Expiry.ExpiresFrom
	}
	for i := range p.Adopted {
		b.addEntry(q, &p.Adopted[i])
	}
	for i := range p.Released {
		b.releaseEntry(q, &p.Released[i])
	}
	for i := range p.Removed {
		b.removeEntry(q, &p.Removed[i])
	}
}
