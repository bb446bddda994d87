package tls

import (
	"cmp"
	"container/list"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/netio"
)

const (
	defaultLimit = 1024
	// grace is how long in all a handshake may wait for its peer while others need its place. It
	// covers a slow link that loses a packet, or a microcontroller's arithmetic.
	grace = 4 * time.Second
	// staleAfter is when a queued connection lets newer ones go first. In strict order, a long
	// storm would give every place to a client that is about to run out of time.
	staleAfter = 5 * time.Second
	sweepEvery = 100 * time.Millisecond
)

// Handshakes bounds the handshakes that are under way. Connections beyond the limit wait in order,
// without a goroutine; those that have waited for five seconds go after those that have not. While
// any wait, a handshake whose peer has kept it waiting for four seconds fails, the slowest first.
//
// At most half of GOMAXPROCS handshakes compute at once, which leaves time for the event loops.
// One that has been answered does not wait behind those that have yet to be.
type Handshakes struct {
	limit int
	// A first step holds a token of starting while it waits for one of computing, which keeps that
	// queue short. Or else, in a storm, every signature would be made and none used in time.
	starting, computing chan struct{}

	mu                   sync.Mutex
	active, fresh, stale list.List // of *ticket
	sweeping             bool
}

// NewHandshakes returns a bound of limit handshakes, or of 1,024 if limit is not positive.
func NewHandshakes(limit int) *Handshakes {
	if limit <= 0 {
		limit = defaultLimit
	}
	share := max(runtime.GOMAXPROCS(0)/2, 1)
	return &Handshakes{limit: limit, starting: make(chan struct{}, share), computing: make(chan struct{}, share)}
}

// ticket is a connection's place in one of the lists. Setting granted or evicted wakes it.
type ticket struct {
	conn             netio.Conn
	granted, evicted atomic.Bool

	// stalled is when the present wait for the peer would have begun had the earlier ones been
	// part of it, or nil.
	stalled atomic.Pointer[time.Time]
	waited  time.Duration // the loop's own

	// Guarded by Handshakes.mu.
	list    *list.List
	element *list.Element
	joined  time.Time
}

func (t *ticket) startWaiting() { t.stalled.Store(new(time.Now().Add(-t.waited))) }
func (t *ticket) stopWaiting()  { t.waited = time.Since(*t.stalled.Swap(nil)) }

// move takes t out of its list, and puts it at the end of another unless that is nil.
func (t *ticket) move(to *list.List) {
	if t.list != nil {
		t.list.Remove(t.element)
	}
	if t.list = to; to != nil {
		t.element = to.PushBack(t)
	}
}

func ticketAt(e *list.Element) *ticket {
	t, _ := e.Value.(*ticket)
	return t
}

// join reports whether t has a place at once.
func (hs *Handshakes) join(t *ticket) bool {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.active.Len() < hs.limit {
		t.move(&hs.active)
		return true
	}
	t.joined = time.Now()
	t.move(&hs.fresh)
	if !hs.sweeping {
		hs.sweeping = true
		time.AfterFunc(sweepEvery, hs.sweep)
	}
	return false
}

func (hs *Handshakes) leave(t *ticket) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	t.move(nil)
	hs.admit()
}

func (hs *Handshakes) queued() int { return hs.fresh.Len() + hs.stale.Len() }

func (hs *Handshakes) admit() {
	for hs.active.Len() < hs.limit && hs.queued() > 0 {
		t := ticketAt(cmp.Or(hs.fresh.Front(), hs.stale.Front()))
		if t.list == &hs.fresh && time.Since(t.joined) > staleAfter {
			t.move(&hs.stale)
			continue
		}
		t.move(&hs.active)
		t.granted.Store(true)
		t.conn.Wake()
	}
}

// sweep gives the places of stalled handshakes to those that are queued, for as long as any are.
func (hs *Handshakes) sweep() {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	type stall struct {
		*ticket
		since time.Time
	}
	var stalls []stall
	for e, now := hs.active.Front(), time.Now(); e != nil; e = e.Next() {
		if since := ticketAt(e).stalled.Load(); since != nil && now.Sub(*since) >= grace {
			stalls = append(stalls, stall{ticketAt(e), *since})
		}
	}
	slices.SortFunc(stalls, func(a, b stall) int { return a.since.Compare(b.since) })
	for _, s := range stalls[:min(len(stalls), hs.queued())] {
		s.move(nil)
		s.evicted.Store(true)
		s.conn.Wake()
	}
	hs.admit()
	if hs.sweeping = hs.queued() > 0; hs.sweeping {
		time.AfterFunc(sweepEvery, hs.sweep)
	}
}
