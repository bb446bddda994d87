package sharedsub

import (
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// Group is one shared subscription. Its messages wait in the group, not with a member, until an online member
// has room for them. The members take turns.
type Group struct {
	env              *Env
	limited          *limitedClients    // the registry's
	awaitingVerdicts *lockedSet[*Group] // the registry's
	filter           string
	removeFromIndex  func()
	partition        *partition // nil outside a cluster

	// Publishers read these without the lock.
	storageQueue atomic.Uint64
	hasStored    atomic.Bool
	backlogFull  atomic.Bool

	// The mutex guards the fields below. The exported methods take it themselves, unless they say otherwise.
	sync.Mutex
	members    map[*Member]struct{}
	persistent int // how many members make the group store its messages
	online     []*Member
	turn       int // the index in online of the member that was offered the last message
	// leftIntakes has the limits of members that have left, for the next members that join; see leaveIntake.
	leftIntakes []session.Intake
	// offlineInflight has the offline sessions that have some of the group's messages in flight.
	offlineInflight map[*Client]struct{}
	current         [2]currentDispatch // at QoS 0, and above

	// QoS 1 and 2 messages are dispatched from three queues, in this order: returned has those that a member has
	// not acknowledged, backlog those on disk, and waiting those that arrived while no member was persistent.
	returned, waiting memoryQueue
	backlog           session.Backlog
	// atMostOnce has the QoS 0 messages that wait for a receive verdict, or for a member that is connecting.
	atMostOnce memoryQueue

	// held has the messages that have been set aside, since only some members may take them; see held.go. A lane without
	// messages is nil. woken has the members that are to be offered those messages.
	held  [lanes]*heldQueue
	woken fifo.Queue[*Member]
	// newlyHeld counts the messages that the current change has held. continuing is set while the read pool has been asked
	// to go on with work that one change could not finish.
	newlyHeld  int
	continuing bool

	memory   int         // the weight of the three queues in memory, and of the messages that are held from them
	stored   int64       // the number of entries on disk
	removed  []store.Ref // entries whose removal is not in the journal yet
	storedAt store.LSN   // covers the last message that has moved from memory to the backlog
	charge   session.Account
	mute     incident.Mute
	loading  *session.Load // the read of a page of the backlog, or nil
	ended    bool
}

type memoryQueue = fifo.Queue[session.SharedDelivery]

var (
	queuePool  fifo.Pool[session.SharedDelivery]
	memberPool fifo.Pool[*Member]
)

// Filter returns the group's filter, including "$share/NAME/". It needs no lock.
func (g *Group) Filter() string { return g.filter }

// StorageQueue returns the queue in which a single broker's router is to store the group's QoS 1 and 2 messages,
// or 0 if it is to call Deliver. It needs no lock.
func (g *Group) StorageQueue() store.QueueID { return store.QueueID(g.storageQueue.Load()) }

// HasStored reports whether StorageQueue is not 0, or has ever been. It needs no lock.
func (g *Group) HasStored() bool { return g.hasStored.Load() }

// BacklogFull reports whether publishers are to be refused for the group's sake. It needs no lock.
func (g *Group) BacklogFull() bool { return g.backlogFull.Load() }

// Queued returns the number of QoS 1 and 2 messages that are stored for the group, or wait in its memory.
func (g *Group) Queued() int64 {
	g.Lock()
	defer g.Unlock()
	n := g.stored + int64(g.waiting.Len())
	if q := g.held[memoryLane]; q != nil {
		for e, at := q.find(q.oldest); e != nil; e, at = q.find(at + 1) {
			if !e.Stored() {
				n++
			}
		}
	}
	return n
}

// HasMember reports whether a client is a member. The caller holds the group's mutex.
func (g *Group) HasMember(clientID string) bool {
	for m := range g.members {
		if m.client.ID == clientID {
			return true
		}
	}
	return false
}

func (g *Group) tracing() bool { return g.env.Sessions.Tracing.Load() }

// change runs f with the group locked, and then dispatches every message that a member can take.
func (g *Group) change(f func()) { g.changeAt(g.env.Now(), f) }

func (g *Group) changeAt(now store.Time, f func()) {
	g.Lock()
	defer g.Unlock()
	f()
	if g.ended {
		return
	}
	g.storeWaiting(now)
	g.newlyHeld = 0
	for again := true; again; again = g.woken.Len() > 0 && !g.continuing {
		g.catchUp(now)
		g.dispatchAtMostOnce(now)
		g.dispatchAssured(now)
		if g.partition != nil {
			g.forwardWaiting(now)
		}
		g.reviewHeld()
		g.trim()
	}
	if len(g.removed) > 0 {
		g.appendProgress(store.ExpiryBound{})
	}
	if d := g.heldOnDisk(); d != nil {
		d.readRequested()
		d.freePages()
	}
	g.account()
	g.backlog.ScheduleSweep(g.env.Sessions.Sweeps, g)
}

// appendProgress journals the entries that the group has removed, together with what a sweep has found, if anything.
func (g *Group) appendProgress(expiry store.ExpiryBound) store.LSN {
	progress := &store.Progress{Queue: g.backlog.Queue, Removed: g.removed, Expiry: expiry}
	g.removed = nil
	return g.env.Store.Append(progress)
}

// Deliver takes a message that is not stored for the group. m may borrow its bytes.
func (g *Group) Deliver(m *store.Message, now store.Time) {
	if m.QoS == 0 {
		g.DeliverAtMostOnce(m, nil, now)
		return
	}
	g.changeAt(now, func() {
		g.push(&g.waiting, session.SharedDelivery{Entry: store.Entry{Message: m.Keep()}, From: g})
		if g.tracing() {
			g.env.Traces.GroupQueued(g, m, "in memory, for the next member that has room")
		}
	})
}

// Enqueued takes an entry that has been committed to the group's queue.
func (g *Group) Enqueued(e store.Entry, now store.Time) {
	g.changeAt(now, func() {
		g.pushStored(e, min(len(g.online), 1)*g.env.Sessions.Budget.Page())
		if g.tracing() {
			g.env.Traces.GroupQueued(g, e.Message, "on disk, for the next member that has room")
		}
	})
}

// Returned takes the entries that a store.ReturnToGroup has moved to the group's queue. Their messages are read from
// disk when their turn comes.
func (g *Group) Returned(moved []store.Ref, expiresFrom store.Time) {
	g.change(func() {
		g.backlog.NoteExpiries(expiresFrom)
		for _, ref := range moved {
			g.pushStored(store.Entry{Ref: ref}, 0)
		}
	})
}

// Requeue implements session.SharedGroup. It takes back a message that a clean session has not acknowledged.
func (g *Group) Requeue(d *session.SharedDelivery) {
	g.change(func() {
		if g.persistent > 0 && !d.Stored() {
			g.push(&g.waiting, *d)
		} else if g.stillHas(d) {
			g.push(&g.returned, *d)
		}
	})
}

// Acknowledge implements session.SharedGroup. It deletes a message that a clean session has acknowledged.
func (g *Group) Acknowledge(d *session.SharedDelivery) {
	if d.Stored() {
		g.change(func() {
			if g.stillHas(d) {
				g.remove(d.Ref)
			}
		})
	}
}

// stillHas reports false for a delivery from a queue that the cluster has deleted since.
func (g *Group) stillHas(d *session.SharedDelivery) bool {
	return !d.Stored() || d.Group == g.backlog.Queue
}

// RemovalRecord implements session.SharedGroup. The caller holds the group's mutex.
func (g *Group) RemovalRecord(ref store.Ref) store.Record {
	g.backlog.Bytes -= int64(ref.Size)
	g.stored--
	g.heldOnDisk().noteRemoved(ref.Seq)
	return &store.Progress{Queue: g.backlog.Queue, Removed: []store.Ref{ref}}
}
