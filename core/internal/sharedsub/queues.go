package sharedsub

import (
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/trace"
)

// This file keeps a group's messages, in memory and on disk, within their bounds. The caller holds the group's mutex.

func (g *Group) push(q *memoryQueue, d session.SharedDelivery) {
	q.Push(&queuePool, d)
	g.memory += d.Message.Weight()
}

func (g *Group) pop(q *memoryQueue) session.SharedDelivery {
	d := q.Pop()
	g.memory -= d.Message.Weight()
	return d
}

// pushStored adds a committed entry to the backlog, which keeps up to cached bytes of its head in memory.
func (g *Group) pushStored(e store.Entry, cached int) {
	g.backlog.Push(e, cached)
	g.stored++
}

// storeWaiting moves the waiting messages to disk, once the group has a persistent member.
func (g *Group) storeWaiting(now store.Time) {
	for g.persistent > 0 && g.waiting.Len() > 0 {
		g.store(g.pop(&g.waiting).Message, now)
	}
}

// storeReturned moves to disk those returned messages that are only in memory.
func (g *Group) storeReturned(now store.Time) {
	for range g.returned.Len() {
		if d := g.pop(&g.returned); d.Stored() {
			g.push(&g.returned, d)
		} else {
			g.store(d.Message, now)
		}
	}
}

// storeHeld moves to disk those held messages that are only in memory. They are held again when their turn comes.
func (g *Group) storeHeld(now store.Time) {
	for e := g.oldestHeldOnlyInMemory(); e != nil; e = g.oldestHeldOnlyInMemory() {
		g.store(e.Message, now)
		g.release(g.held[memoryLane], e)
	}
}

// forgetStored is called when the group's queue is deleted. It ends the reads, and forgets the held QoS 1 and 2 messages.
func (g *Group) forgetStored() {
	g.loading.Cancel()
	g.loading = nil
	g.endHeld(storedLane)
	g.endHeld(memoryLane)
}

func (g *Group) storedAndNotHeld() int64 {
	if q := g.held[storedLane]; q != nil {
		return g.stored - q.count
	}
	return g.stored
}

func (g *Group) store(m *store.Message, now store.Time) {
	g.storedAt = g.env.Store.Append(newEnqueueRecord(m.Keep(), g.backlog.Queue, now, func(store.QueueID) *Group { return g }))
}

// enqueueRecord appends a message to a group's queue, and tells the group once that is committed.
type enqueueRecord struct {
	store.Publish
	at store.Time
	// find returns the group at the time of the commit, or nil if it has ended.
	find func(store.QueueID) *Group
}

func newEnqueueRecord(m *store.Message, queue store.QueueID, at store.Time, find func(store.QueueID) *Group) *enqueueRecord {
	return &enqueueRecord{store.Publish{Message: m, Targets: []store.Target{{Queue: queue}}}, at, find}
}

func (r *enqueueRecord) Committed() {
	to := r.Targets[0]
	if g := r.find(to.Queue); g != nil && to.Ref.Stored() {
		g.Enqueued(store.Entry{Message: r.Message, Ref: to.Ref}, r.at.AfterCommit(g.env.Now()))
	}
}

// peekStored returns the backlog's next entry. If that is not in memory, it starts to read it, and returns nil.
func (g *Group) peekStored() *store.Entry {
	if g.backlog.Queue == 0 {
		return nil
	}
	e := g.backlog.Peek()
	if e == nil && g.backlog.Pending() && g.loading == nil {
		g.loadPage()
	}
	return e
}

func (g *Group) loadPage() {
	page := g.backlog.NextPage(g.env.Sessions.Budget.Page())
	if g.holding() { // the held messages count towards the backlog's size, but are not read
		page.Class = store.ClassOfRead(g.storedAndNotHeld())
	}
	g.loading = page
	page.Start(g.env.Reads, g.env.Store, func() {
		g.change(func() {
			if g.loading == page {
				g.loading = nil
				g.backlog.Fill(page)
			}
		})
	})
}

// trim drops the oldest messages of a group that has too many. Held messages are older than all others.
func (g *Group) trim() {
	for g.memory > 0 && g.memoryExceeds(1) {
		if e := g.oldestHeldOnlyInMemory(); e != nil && g.held[memoryLane].count+int64(g.waiting.Len()) > 1 {
			g.dropHeld(g.held[memoryLane], e, session.Trimmed)
		} else if g.waiting.Len() > 1 {
			g.drop(g.pop(&g.waiting).Entry, session.Trimmed)
		} else {
			break
		}
	}
	for g.env.Sessions.MustTrim(&g.backlog) {
		switch e, reading := g.oldestHeld(storedLane); {
		case e != nil:
			g.dropHeld(g.held[storedLane], e, session.Trimmed)
		case !reading && g.peekStored() != nil:
			g.drop(g.backlog.Take(), session.Trimmed)
		default:
			return
		}
	}
}

// memoryExceeds reports whether the group has more in memory than its limit divided by divisor.
func (g *Group) memoryExceeds(divisor int) bool {
	sessions := g.env.Sessions
	return divisor*g.memory > sessions.MaxOutput || g.charge.Exceeds(sessions.Budget, divisor*g.memory)
}

// account charges the group's memory to the output budget.
func (g *Group) account() {
	charge := g.memory
	if q := g.held[storedLane]; q != nil {
		charge += q.weight()
	}
	g.charge.Set(g.env.Sessions.Budget, charge)
	g.checkBacklog()
}

// checkBacklog updates BacklogFull, if the broker refuses publishers in place of dropping the oldest messages. They are
// refused at half the limit on memory, which leaves room for the messages that are being routed.
func (g *Group) checkBacklog() {
	if sessions := g.env.Sessions; !sessions.Trim {
		g.backlogFull.Store(!g.ended && (g.backlog.Bytes >= sessions.MaxBacklog || g.memoryExceeds(2)))
	}
}

func (g *Group) drop(e store.Entry, why session.Drop) {
	g.remove(e.Ref)
	if g.tracing() {
		g.env.Traces.Dropped(trace.Receiver{Group: g}, why, e.Message)
	}
	g.env.NotifyDrop(g.filter, why, e.Message)
	g.env.Reporter.ReportDrop(&g.mute, why, "group", g.filter)
}

// remove deletes an entry from the group's queue, if it is stored.
func (g *Group) remove(ref store.Ref) {
	if ref.Stored() {
		g.removed = append(g.removed, ref)
		g.backlog.Bytes -= int64(ref.Size)
		g.stored--
		g.heldOnDisk().noteRemoved(ref.Seq)
	}
}
