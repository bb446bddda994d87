package session

import (
	"cmp"

	"github.com/weirmq/weir/core/internal/store"
)

// A sweep removes the expired messages from a backlog that nobody is reading. It goes through the backlog a page at a
// time, without moving the cursor. It stops early if the messages expire in about the order of the queue.

// Sweepable is a session's host, or a group. Its methods take the lock that guards the backlog.
type Sweepable interface {
	// NextSweep returns the read for the next page of a sweep, or nil if no sweep is due.
	NextSweep(now store.Time) *Load
	// Swept is given that read once it has run. It reports whether the sweep goes on with another page.
	Swept(l *Load, now store.Time) (more bool)
}

// Sweeps runs the sweeps of all backlogs.
type Sweeps interface {
	// Schedule sets the time of a backlog's next sweep. store.Never cancels it.
	Schedule(owner Sweepable, at store.Time)
}

// expiries sums up the expiry times of a series of messages.
type expiries struct {
	// soonest and latest are bounds, and are store.Never for messages without an expiry.
	soonest, latest store.Time
	// disorder is the most by which a message expires before one that is ahead of it.
	disorder store.Time
}

var noExpiries = expiries{soonest: store.Never}

func (x *expiries) add(expiresAt store.Time) {
	at := cmp.Or(expiresAt, store.Never)
	x.soonest, x.latest, x.disorder = min(x.soonest, at), max(x.latest, at), max(x.disorder, x.latest-at)
}

// sweepState exists only while a backlog may have a message with an expiry.
type sweepState struct {
	expiries
	// scheduled is the time that Sweeps was last given. notBefore keeps the sweeps of one backlog apart.
	scheduled, notBefore store.Time
	// During a sweep, from is the next Seq to look at. kept and keptBytes describe the messages before it that stay.
	from      uint64
	kept      expiries
	keptBytes int64
}

const (
	// After a sweep, the next waits for a second, and for a millisecond more for each sweptPerMillisecond bytes that the
	// sweep has read and kept. That bounds the cost of a large backlog whose messages expire in no order.
	sweptPerMillisecond = 4 << 10
	// A sweep's first page is small, since it often ends there.
	firstSweepPage, sweepPage = 4 << 10, 256 << 10
)

// noteExpiry is called before a message is pushed.
func (b *Backlog) noteExpiry(expiresAt store.Time) {
	switch x := b.sweep; {
	case x == nil && expiresAt == 0:
		return
	case x == nil:
		b.sweep = &sweepState{expiries: noExpiries, scheduled: store.Never}
		if b.Pending() {
			b.sweep.add(0)
		}
	case !b.Pending():
		x.expiries = noExpiries
	}
	b.sweep.add(expiresAt)
}

// NoteExpiries is for messages of which only the first expiry is known. from is 0 if none has an expiry.
func (b *Backlog) NoteExpiries(from store.Time) {
	b.noteExpiry(from)
	if x := b.sweep; x != nil {
		x.latest, x.disorder = store.Never, store.Never
	}
}

// ScheduleSweep makes sure that a sweep comes once a message has expired. Call it after the backlog has been created, has
// grown or has been swept.
func (b *Backlog) ScheduleSweep(sweeps Sweeps, owner Sweepable) {
	if x := b.sweep; x != nil && x.from == 0 && x.soonest != store.Never {
		if at := max(x.soonest+1, x.notBefore); at < x.scheduled {
			x.scheduled = at
			sweeps.Schedule(owner, at)
		}
	}
}

// CancelSweep is for a backlog that is no longer used.
func (b *Backlog) CancelSweep(sweeps Sweeps, owner Sweepable) {
	if b.sweep != nil {
		b.sweep = nil
		sweeps.Schedule(owner, store.Never)
	}
}

// NextSweep is the backlog's part of Sweepable.NextSweep.
func (b *Backlog) NextSweep(now store.Time) *Load {
	x := b.sweep
	if x == nil {
		return nil
	}
	x.scheduled = store.Never
	size := sweepPage
	switch {
	case !b.Pending() || x.soonest == store.Never:
		b.sweep = nil
		return nil
	case x.from != 0:
	case now <= x.soonest:
		return nil
	default:
		x.from, x.kept, x.keptBytes, size = b.head(), noExpiries, 0, firstSweepPage
	}
	return &Load{
		kind: loadPage, After: b.GapLSN, Class: store.BackgroundRead,
		queue: b.Queue, first: max(x.from, b.next), last: b.tail, size: size,
	}
}

// Swept is the backlog's part of Sweepable.Swept. It passes each expired entry to drop, and the caller must set GapLSN
// once their removal is in the journal. loading says that a read from NextPage is under way. That read may return the
// same entries, so the sweep is then put off. If the sweep has reached the end of the backlog, found is to be journaled
// too, which spares a sweep after the next start.
func (b *Backlog) Swept(l *Load, loading bool, now store.Time, drop func(*store.Entry)) (more bool, found store.ExpiryBound) {
	x := b.sweep
	if x == nil || x.from == 0 || l.queue != b.Queue {
		return false, found
	}
	b.sweepPage(now, drop)
	if loading || l.first > x.from {
		x.endSweep(now)
		return false, found
	}
	atCursor := x.from == b.next
	for i := range l.entries {
		switch e := &l.entries[i]; {
		case e.Seq < x.from:
		case e.Message.TooLateToSend(now):
			b.untaken--
			drop(e)
			if atCursor {
				b.next = e.Seq + 1
			}
		default:
			atCursor = false
			x.keep(e)
		}
	}
	x.from = max(x.from, l.nextSeq)
	switch {
	case x.from > b.tail:
		x.expiries, found.Tail = x.kept, b.tail
		if x.soonest != store.Never {
			found.ExpiresFrom = x.soonest
		}
	case x.kept.latest-x.disorder >= now: // no later message can have expired
		x.soonest = min(x.kept.soonest, x.kept.latest-x.disorder)
	default:
		return true, found
	}
	x.endSweep(now)
	return false, found
}

// sweepPage drops the expired entries of the page that is in memory, and brings the sweep to the end of that page.
func (b *Backlog) sweepPage(now store.Time, drop func(*store.Entry)) {
	x := b.sweep
	for range b.page.Len() {
		e := b.Take()
		if e.Message.TooLateToSend(now) {
			drop(&e)
			continue
		}
		b.untaken++
		b.add(e)
		if e.Seq >= x.from {
			x.keep(&e)
		}
	}
	x.from = max(x.from, b.next)
}

func (x *sweepState) keep(e *store.Entry) {
	x.kept.add(e.Message.ExpiresAt)
	x.keptBytes += int64(e.Size)
}

func (x *sweepState) endSweep(now store.Time) {
	x.from, x.notBefore = 0, now.Plus(1)+store.Time(x.keptBytes/sweptPerMillisecond)
}

// NextSweep implements Sweepable for the session's host, which holds the lock.
func (s *Session) NextSweep(now store.Time) *Load {
	if s.disk == nil {
		return nil
	}
	defer s.disk.ScheduleSweep(s.env.Sweeps, s.host)
	return s.disk.NextSweep(now)
}

// Swept implements Sweepable for the session's host, which holds the lock.
func (s *Session) Swept(l *Load, now store.Time) (more bool) {
	d := s.disk
	if d == nil {
		return false
	}
	before := d.Bytes
	more, found := d.Swept(l, s.loading() && s.extra.load.kind == loadPage, now, func(e *store.Entry) { s.drop(e, Expired) })
	if d.Bytes != before || found.Tail != 0 {
		s.progress().Expiry = found
		// All that is before the cursor is now inflight or removed, so later reads need not pass over the deleted keys.
		d.inflight.Sent, d.urgent = max(d.inflight.Sent, d.head()-1), true
		d.GapLSN = s.AppendChanges()
	}
	d.ScheduleSweep(s.env.Sweeps, s.host)
	s.SendPending(now)
	return more
}
