package tls

import (
	"cmp"
	"container/list"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/netio"
)

const (
	defaultLimit = 1024
	// maxPeerWait is the total time that a handshake may wait for its peer while other connections
	// need its slot. It allows for a slow link that loses a packet, or for slow cryptography on a
	// microcontroller.
	maxPeerWait = 4 * time.Second
	// staleAfter is the time in the queue after which a connection is served behind newer
	// connections. In strict order of arrival, a long burst of connections would give every slot to
	// a client that is about to time out.
	staleAfter = 5 * time.Second
	sweepEvery = 100 * time.Millisecond
)

// Handshakes limits the number of handshakes in progress. Further connections wait in order of
// arrival, without a goroutine. A connection that has waited for five seconds is served after the
// connections that have not. While any connection waits, handshakes that have waited for their
// peers for four seconds fail, the slowest first.
//
// At most one handshake for every two cores computes at a time, which leaves time for the event loops. A
// handshake that the server has already replied to does not have to wait behind all the new handshakes.
type Handshakes struct {
	limit int
	// starting and computing are semaphores. A new handshake must hold a token of starting to wait
	// for a token of computing. That keeps the queue for computing short for the later steps.
	// Otherwise, in a burst of connections, the server would sign for every client, and finish no
	// handshake in time.
	starting, computing chan struct{}

	mu                   sync.Mutex
	active, fresh, stale list.List // of *queueEntry
	sweeping             bool
}

// NewHandshakes returns a limit of that many handshakes, or of 1,024 if limit is not positive.
func NewHandshakes(limit int) *Handshakes {
	if limit <= 0 {
		limit = defaultLimit
	}
	share := max(cores.Count()/2, 1)
	return &Handshakes{limit: limit, starting: make(chan struct{}, share), computing: make(chan struct{}, share)}
}

// queueEntry is a connection's entry in one of the lists of Handshakes. The connection is woken
// when granted or evicted is set.
type queueEntry struct {
	conn             netio.Conn
	granted, evicted atomic.Bool

	// stalled is nil unless the handshake is waiting for its peer. It is then the start of that
	// wait, moved back by the duration of the earlier waits.
	stalled atomic.Pointer[time.Time]
	waited  time.Duration // the sum of the earlier waits; only the loop uses it

	// Guarded by Handshakes.mu.
	list    *list.List
	element *list.Element
	joined  time.Time
}

func (t *queueEntry) startWaiting() { t.stalled.Store(new(time.Now().Add(-t.waited))) }
func (t *queueEntry) stopWaiting()  { t.waited = time.Since(*t.stalled.Swap(nil)) }

// move removes t from its list, and appends it to the list to, unless that is nil.
func (t *queueEntry) move(to *list.List) {
	if t.list != nil {
		t.list.Remove(t.element)
	}
	t.list = to
	if to != nil {
		t.element = to.PushBack(t)
	}
}

func entryAt(e *list.Element) *queueEntry {
	t, _ := e.Value.(*queueEntry)
	return t
}

// join takes a slot for t and reports true, or queues t and reports false.
func (hs *Handshakes) join(t *queueEntry) bool {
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

func (hs *Handshakes) leave(t *queueEntry) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	t.move(nil)
	hs.grantSlots()
}

func (hs *Handshakes) queued() int { return hs.fresh.Len() + hs.stale.Len() }

func (hs *Handshakes) grantSlots() {
	for hs.active.Len() < hs.limit && hs.queued() > 0 {
		t := entryAt(cmp.Or(hs.fresh.Front(), hs.stale.Front()))
		if t.list == &hs.fresh && time.Since(t.joined) > staleAfter {
			t.move(&hs.stale)
			continue
		}
		t.move(&hs.active)
		t.granted.Store(true)
		t.conn.Wake()
	}
}

// sweep evicts stalled handshakes, and gives their slots to queued connections. It repeats as long
// as any connection is queued.
func (hs *Handshakes) sweep() {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	type stall struct {
		*queueEntry
		since time.Time
	}
	var stalls []stall
	for e, now := hs.active.Front(), time.Now(); e != nil; e = e.Next() {
		if since := entryAt(e).stalled.Load(); since != nil && now.Sub(*since) >= maxPeerWait {
			stalls = append(stalls, stall{entryAt(e), *since})
		}
	}
	slices.SortFunc(stalls, func(a, b stall) int { return a.since.Compare(b.since) })
	for _, s := range stalls[:min(len(stalls), hs.queued())] {
		s.move(nil)
		s.evicted.Store(true)
		s.conn.Wake()
	}
	hs.grantSlots()
	if hs.sweeping = hs.queued() > 0; hs.sweeping {
		time.AfterFunc(sweepEvery, hs.sweep)
	}
}
