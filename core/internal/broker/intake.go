package broker

import (
	"container/list"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
)

// intake is the broker-wide bound on input that is held in memory: unfinished packets, and what
// waits for the disk or a plugin.
//
// Half of it is first come, first served. From then on it is tight: the drivers read little at a
// time, and a large packet goes on only with a ticket for its whole size, so that whoever has one
// can finish. Tickets share a quarter of the budget, and the hooks' copies of those packets the last.
type intake struct {
	limit int64
	used  atomic.Int64
	tight atomic.Bool // written under mu

	mu       sync.Mutex
	drivers  []readLimiter
	promised int64
	queues   [32]list.List // of *ticket, by the logarithm of their size
	requests uint64
	// turn is the one ticket that was granted whether or not it fits, so that no size starves. It goes
	// to the oldest and the newest by turns, so that a crowd which will never finish delays nobody for long.
	turn   *ticket
	newest bool
}

// DefaultInputBudget stands for a Limits.InputBudget of 0.
const DefaultInputBudget = 256 << 20

// smallInput is what a connection may hold without being charged, and the size of a read while the intake is tight.
const smallInput = 4 << 10

// readLimiter is a driver whose reads can be made smaller; 0 is its own size.
type readLimiter interface{ LimitReads(bytes int) }

// ticket is leave to finish one packet, or the request for that.
type ticket struct {
	waiter  store.Waiter
	size    int64
	waiting atomic.Bool // written under the intake's mutex, which guards the next three
	number  uint64
	place   *list.Element
	granted bool // a ticket that waits no more, and is not granted, was not needed after all

	paused, spent bool // the connection's own
}

func (in *intake) watch(d readLimiter) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.drivers = append(in.drivers, d)
	in.tellDrivers()
}

func (in *intake) tellDrivers() {
	size := 0
	if in.tight.Load() {
		size = smallInput
	}
	for _, d := range in.drivers {
		d.LimitReads(size)
	}
}

// charge adds n bytes, or takes them off.
func (in *intake) charge(n int) {
	if n == 0 || !in.changes(in.used.Add(int64(n))) {
		return
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	// A charge that came meanwhile has gone by the old state.
	for in.changes(in.used.Load()) {
		in.tight.Store(!in.tight.Load())
		in.tellDrivers()
	}
	for !in.tight.Load() && in.next(false) != nil {
		in.call(in.next(false))
	}
}

// changes reports whether the intake becomes tight, or ceases to be. The gap keeps it from flapping.
func (in *intake) changes(used int64) bool {
	if in.tight.Load() {
		return used <= in.limit/8*3
	}
	return used > in.limit/2
}

// request returns a ticket, which may be waiting. w is woken when that ends.
func (in *intake) request(size int, w store.Waiter) *ticket {
	t := &ticket{waiter: w, size: int64(size)}
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case !in.tight.Load():
	case in.fits(t):
		in.grant(t)
	default:
		t.waiting.Store(true)
		in.requests++
		t.number, t.place = in.requests, in.queueOf(t).PushBack(t)
		in.serve()
	}
	return t
}

// fits lets a packet have half of what is left, which leaves room for smaller ones.
func (in *intake) fits(t *ticket) bool { return 2*t.size <= in.limit/4-in.promised }

func (in *intake) grant(t *ticket) {
	t.granted = true
	in.promised += t.size
}

// giveBack ends a ticket, in any state.
func (in *intake) giveBack(t *ticket) {
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case t.waiting.Load():
		in.queueOf(t).Remove(t.place)
	case t == in.turn:
		in.turn = nil
	case t.granted:
		in.promised -= t.size
	}
	in.serve()
}

func (in *intake) serve() {
	if in.turn == nil {
		in.turn = in.next(in.newest)
		if in.turn != nil {
			in.turn.granted, in.newest = true, !in.newest
			in.call(in.turn)
		}
	}
	for i := range in.queues {
		for q := &in.queues[i]; q.Len() > 0 && in.fits(ticketAt(q.Front())); {
			t := ticketAt(q.Front())
			in.grant(t)
			in.call(t)
		}
	}
}

// next returns the oldest ticket that waits, or the newest, or nil.
func (in *intake) next(newest bool) (found *ticket) {
	for i := range in.queues {
		end := in.queues[i].Front()
		if newest {
			end = in.queues[i].Back()
		}
		if end != nil && (found == nil || (ticketAt(end).number > found.number) == newest) {
			found = ticketAt(end)
		}
	}
	return found
}

func (in *intake) queueOf(t *ticket) *list.List { return &in.queues[bits.Len64(uint64(t.size))] }

func (in *intake) call(t *ticket) {
	in.queueOf(t).Remove(t.place)
	t.waiting.Store(false)
	t.waiter.Wake()
}

func ticketAt(e *list.Element) *ticket {
	t, _ := e.Value.(*ticket)
	return t
}
