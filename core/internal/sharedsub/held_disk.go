package sharedsub

import (
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/sdk/go/hook"
)

// heldOnDisk reads and sweeps the stored lane. The group's mutex guards it.
//
// The held messages are the entries of the group's queue within the lane's range, with two exceptions: the entries that are
// lent, and those whose removal was not committed when a read began.
type heldOnDisk struct {
	group *Group
	queue *heldQueue
	// lent has the Seqs of the entries that clean members have taken since the lane began, and have not acknowledged. Such an
	// entry stays on disk, and comes back through Group.returned.
	lent map[uint64]struct{}
	// removedAt covers the removals from the group's queue, unless hasRemoved says that there have been more since.
	removedAt  store.LSN
	hasRemoved bool

	// page and sweep are the reads that are under way, or nil.
	page, sweep *heldRead
	// requested is the Seq from which to read the next page, or 0. waiting has the members that need a page.
	requested uint64
	waiting   []*Member
	// expiries decides when and how far to sweep. No entry is ever taken from it.
	expiries session.Backlog
}

// heldRead is a read of entries before the Seq end.
type heldRead struct {
	*session.Load
	end     uint64
	removed map[uint64]struct{} // the entries that have been removed since the read was requested
}

func newHeldOnDisk(g *Group, q *heldQueue) *heldOnDisk {
	empty := store.Position{Tail: q.oldest - 1, Inflight: store.Inflight{Sent: q.oldest - 1}}
	return &heldOnDisk{
		group: g, queue: q, lent: map[uint64]struct{}{}, expiries: session.NewBacklog(g.backlog.Queue, empty),
		hasRemoved: true, // a sweep of the backlog may just have removed entries that the lane will span
	}
}

// heldOnDisk returns the state of the stored lane, or nil if that holds no message.
func (g *Group) heldOnDisk() *heldOnDisk {
	if q := g.held[storedLane]; q != nil {
		return q.disk
	}
	return nil
}

func (d *heldOnDisk) ended() bool { return d.group.heldOnDisk() != d }

func (d *heldOnDisk) end() {
	if d.page != nil {
		d.page.Cancel()
	}
	d.expiries.CancelSweep(d.group.env.Sessions.Sweeps, d)
	d.wakeWaiting()
}

// noteRemoved is called for every entry that is removed from the group's queue. d may be nil.
func (d *heldOnDisk) noteRemoved(seq uint64) {
	if d == nil {
		return
	}
	delete(d.lent, seq)
	d.hasRemoved = true
	for _, read := range [...]*heldRead{d.page, d.sweep} {
		if read != nil && seq < read.end {
			read.removed[seq] = struct{}{}
		}
	}
}

// newRead makes a read wait for the removals so far, which must be in the journal, and track those that follow.
func (d *heldOnDisk) newRead(l *session.Load, end uint64) *heldRead {
	if d.hasRemoved {
		d.removedAt, d.hasRemoved = d.group.env.Store.Last(), false
	}
	l.After = d.removedAt
	return &heldRead{Load: l, end: end, removed: map[uint64]struct{}{}}
}

// isHeld reports whether an entry that a read has returned is a held message.
func (d *heldOnDisk) isHeld(read *heldRead, seq uint64) bool {
	_, lent := d.lent[seq]
	_, removed := read.removed[seq]
	return !lent && !removed
}

// request asks for the page that begins at seq. If another page comes first, the caller asks again after that read.
func (d *heldOnDisk) request(seq uint64) {
	if d.requested == 0 {
		d.requested = seq
	}
}

// awaitPage is request for a member, which is woken after the next read.
func (d *heldOnDisk) awaitPage(m *Member, seq uint64) {
	d.request(seq)
	if !m.awaitsPage {
		m.awaitsPage, d.waiting = true, append(d.waiting, m)
	}
}

// wakeWaiting wakes the members that need a page. The first has had its turn, and so comes last.
func (d *heldOnDisk) wakeWaiting() {
	for i := range d.waiting {
		m := d.waiting[(i+1)%len(d.waiting)]
		m.awaitsPage = false
		d.group.wake(m)
	}
	d.waiting, d.requested = nil, 0
}

// readRequested starts to read the page that has been requested, if any. The group's removals must be in the journal.
func (d *heldOnDisk) readRequested() {
	g, q := d.group, d.queue
	if d.requested == 0 || d.page != nil {
		return
	}
	e, first := q.find(d.requested)
	if e != nil || first == q.end { // the page has become unnecessary
		d.wakeWaiting()
		g.continueLater()
		return
	}
	end := q.end
	for _, p := range q.pages {
		if p.first > first {
			end = min(end, p.first)
		}
	}
	d.page = d.newRead(session.NewPageLoad(g.backlog.Queue, first, end-1, g.env.Sessions.Budget.Page()), end)
	d.page.Start(g.env.Reads, g.env.Store, func() { g.change(func() { d.addPage(first) }) })
}

func (d *heldOnDisk) addPage(first uint64) {
	if d.ended() {
		return
	}
	why := session.TooLarge
	if d.group.env.Hooks.Has(hook.AuthorizeReceive) {
		why = session.DeniedToGroup
	}
	entries, end := d.page.Entries()
	p := &heldPage{first: first, end: end, entries: make([]heldEntry, 0, len(entries))}
	for _, e := range entries {
		if d.isHeld(d.page, e.Seq) {
			p.add(heldEntry{Entry: e, number: e.Seq, why: why})
		}
	}
	d.page = nil
	d.queue.addPage(p, d.group.env.Sessions.Budget.Page())
	d.wakeWaiting()
}

// freePages keeps only the page with the oldest message, which a full backlog drops first, unless others are in use.
func (d *heldOnDisk) freePages() {
	g, q := d.group, d.queue
	if len(q.pages) < 2 || g.continuing || d.page != nil || d.requested != 0 || q.needsReview && len(g.online) > 0 ||
		slices.ContainsFunc(g.online, func(m *Member) bool { return m.cursors[storedLane] != 0 }) {
		return
	}
	q.pages = slices.DeleteFunc(q.pages, func(p *heldPage) bool { return q.oldest < p.first || q.oldest >= p.end })
}

// NextSweep implements session.Sweepable.
func (d *heldOnDisk) NextSweep(now store.Time) *session.Load {
	g := d.group
	g.Lock()
	defer g.Unlock()
	if d.ended() {
		return nil
	}
	d.expiries.SkipTo(d.queue.oldest)
	page := d.expiries.NextSweep(now)
	if page != nil {
		d.sweep = d.newRead(page, d.queue.end)
	}
	d.expiries.ScheduleSweep(g.env.Sessions.Sweeps, d)
	return page
}

// Swept implements session.Sweepable.
func (d *heldOnDisk) Swept(page *session.Load, now store.Time) (more bool) {
	g := d.group
	g.changeAt(now, func() {
		read := d.sweep
		d.sweep = nil
		more, _ = d.expiries.Swept(page, false, now, func(e *store.Entry) {
			if !d.ended() && d.isHeld(read, e.Seq) {
				g.drop(*e, session.Expired)
				g.release(d.queue, d.queue.inMemory(e.Seq))
			}
		})
		d.expiries.ScheduleSweep(g.env.Sessions.Sweeps, d)
	})
	return more
}
