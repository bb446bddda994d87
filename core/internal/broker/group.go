package broker

import (
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/core/internal/trace"
	"github.com/weirmq/weir/sdk/go/hook"
)

// group is a shared subscription. Its messages wait in the group, not with a member, until
// an online member has room; members take turns.
type group struct {
	b      *Broker
	filter string
	entry  topic.Entry[subscription]
	part   *part // nil outside a cluster
	// Publishers read these two without the lock. target is the queue to store messages in, or 0.
	target      atomic.Uint64
	backlogFull atomic.Bool

	mu         sync.Mutex
	members    map[*member]struct{}
	persistent int
	online     []*member
	turn       int
	holders    map[*client]struct{}
	// Messages go out from returned, then backlog, then waiting, which is used only while no
	// member is persistent. undecided has the QoS 0 messages that wait for permits. held is the
	// weight of the three that are in memory.
	placing                      [2]placing
	returned, waiting, undecided fifo.Queue[session.SharedDelivery]
	held                         int
	backlog                      session.Backlog
	stored                       int64       // the entries of the backlog
	removed                      []store.Ref // not yet in the journal
	charge                       session.Account
	mute                         incident.Mute
	loading, ended               bool
}

var loanPool fifo.Pool[session.SharedDelivery]

// change runs f with the group locked, and then hands out what it can.
func (g *group) change(f func()) { g.changeAt(g.b.now().wall, f) }

func (g *group) changeAt(now store.Time, f func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f()
	if g.ended {
		return
	}
	g.persist(now)
	g.dispatchUndecided(now)
	for more := len(g.online) > 0; more; {
		more = g.dispatch(now)
	}
	if g.part != nil {
		g.passOn(now)
	}
	g.trim(now)
	g.account()
	if len(g.removed) > 0 {
		g.b.store.Append(&store.Progress{Queue: g.backlog.Queue, Removed: g.removed})
		g.removed = nil
	}
}

// deliver takes a message that is not stored.
func (g *group) deliver(m *store.Message, now store.Time) {
	if m.QoS == 0 {
		g.deliverAtMostOnce(store.Entry{Message: m}, now)
		return
	}
	g.changeAt(now, func() {
		g.push(&g.waiting, session.SharedDelivery{Entry: store.Entry{Message: m.Keep()}, From: g})
		if g.b.tracing() {
			g.b.traces.GroupQueued(g, m, "in memory, for the next member that has room")
		}
	})
}

func (g *group) enqueued(e store.Entry, now store.Time) {
	g.changeAt(now, func() {
		g.pushStored(e, min(len(g.online), 1)*g.b.env.Budget.Page())
		if g.b.tracing() {
			g.b.traces.GroupQueued(g, e.Message, "on disk, for the next member that has room")
		}
	})
}

func (g *group) pushStored(e store.Entry, keep int) {
	g.backlog.Push(e, keep)
	g.stored++
}

// Requeue implements session.Lender.
func (g *group) Requeue(loan *session.SharedDelivery) {
	g.change(func() {
		if g.persistent > 0 && !loan.Stored() {
			g.push(&g.waiting, *loan)
		} else if g.owns(loan) {
			g.push(&g.returned, *loan)
		}
	})
}

// Acknowledge implements session.Lender.
func (g *group) Acknowledge(loan *session.SharedDelivery) {
	if loan.Stored() {
		g.change(func() {
			if g.owns(loan) {
				g.remove(loan.Ref)
			}
		})
	}
}

// owns reports false for a loan from a queue that a cluster has since deleted.
func (g *group) owns(loan *session.SharedDelivery) bool {
	return !loan.Stored() || loan.Group == g.backlog.Queue
}

// RemovalRecord implements session.Lender. The group is locked, in the middle of an offer.
func (g *group) RemovalRecord(ref store.Ref) store.Record {
	g.backlog.Bytes -= int64(ref.Size)
	g.stored--
	return &store.Progress{Queue: g.backlog.Queue, Removed: []store.Ref{ref}}
}

func (g *group) push(lane *fifo.Queue[session.SharedDelivery], loan session.SharedDelivery) {
	lane.Push(&loanPool, loan)
	g.held += loan.Message.Weight()
}

func (g *group) pop(lane *fifo.Queue[session.SharedDelivery]) session.SharedDelivery {
	loan := lane.Pop()
	g.held -= loan.Message.Weight()
	return loan
}

// persist stores the messages that came before the group had a persistent member.
func (g *group) persist(now store.Time) {
	for g.persistent > 0 && g.waiting.Len() > 0 {
		g.store(g.pop(&g.waiting).Message, now)
	}
}

// persistReturned does the same for those that members have given back.
func (g *group) persistReturned(now store.Time) {
	for range g.returned.Len() {
		if loan := g.pop(&g.returned); loan.Stored() {
			g.push(&g.returned, loan)
		} else {
			g.store(loan.Message, now)
		}
	}
}

func (g *group) store(m *store.Message, now store.Time) {
	p := g.b.newPublication(m, now)
	p.addTarget(&g.entry.Value, g.backlog.Queue, store.DeliveryOptions{})
	g.b.store.Append(p)
}

// dispatch disposes of the oldest message, and reports whether it could.
func (g *group) dispatch(now store.Time) bool {
	lane := &g.returned
	if lane.Len() == 0 && (g.backlog.Queue == 0 || !g.backlog.Pending()) {
		lane = &g.waiting
	}
	if lane.Len() > 0 {
		lane.At(0).IDs = nil // the last member's; see refer
		done := g.offer(lane.At(0), now)
		if done {
			g.pop(lane)
		}
		return done
	}
	e := g.peekStored()
	if e == nil || !g.offer(&session.SharedDelivery{Entry: *e, From: g}, now) {
		return false
	}
	g.backlog.Take()
	return true
}

// peekStored returns the backlog's next entry, or nil if there is none in memory yet.
func (g *group) peekStored() *store.Entry {
	if g.backlog.Queue == 0 {
		return nil
	}
	e := g.backlog.Peek()
	if e == nil && g.backlog.Pending() && !g.loading {
		g.loading = true
		l, queue := g.backlog.NextPage(g.b.env.Budget.Page()), g.backlog.Queue
		g.b.reads.After(0, func() error {
			err := l.Run(g.b.store)
			if err == nil {
				g.change(func() {
					g.loading = false
					if g.backlog.Queue == queue {
						g.backlog.Fill(l)
					}
				})
			}
			return err
		})
	}
	return e
}

// trim drops the oldest messages of a group that holds too much. When publishers are refused
// instead, they stop at half the bound in memory, which leaves room for those under way.
func (g *group) trim(now store.Time) {
	for g.waiting.Len() > 1 && g.overHeld(1) {
		g.drop(g.pop(&g.waiting).Entry, session.Trimmed)
	}
	for g.b.env.MustTrim(&g.backlog) && g.peekStored() != nil {
		g.drop(g.backlog.Take(), session.Trimmed)
	}
	for g.backlogFull.Load() && g.peekStored() != nil && g.backlog.Peek().Message.TooLateToSend(now) {
		g.drop(g.backlog.Take(), session.Expired)
	}
}

func (g *group) overHeld(factor int) bool {
	return factor*g.held > g.b.env.MaxOutput || g.charge.Exceeds(g.b.env.Budget, factor*g.held)
}

func (g *group) account() {
	g.charge.Set(g.b.env.Budget, g.held)
	g.checkBacklog()
}

func (g *group) drop(e store.Entry, why session.Drop) {
	g.remove(e.Ref)
	if g.b.tracing() {
		g.b.traces.Dropped(trace.Receiver{Group: g}, why, e.Message)
	}
	if g.b.hooks.Has(hook.EventDropped) {
		event := dropEvent(incident.DropName(why), e.Message)
		event.Group = g.filter
		g.b.emitEvent(hook.EventDropped, new(hook.Client), event)
	}
	g.b.reporter.ReportDrop(&g.mute, why, "group", g.filter)
}

func (g *group) remove(ref store.Ref) {
	if ref.Stored() {
		g.removed = append(g.removed, ref)
		g.backlog.Bytes -= int64(ref.Size)
		g.stored--
	}
}

func (g *group) Filter() string { return g.filter }

func (g *group) HasMember(id string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.HasMemberLocked(id)
}

func (g *group) HasMemberLocked(id string) bool {
	for m := range g.members {
		if m.sub.client.id == id {
			return true
		}
	}
	return false
}
