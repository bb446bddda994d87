package tls

import (
	"container/list"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/internal/fairqueue"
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

	// startsPerProcessor is how many handshakes may be starting for each processor. More than one
	// keeps the processor supplied while the event loops are busy. The number is small because a
	// client that hangs up after its handshake has started is noticed only after the first step.
	startsPerProcessor = 8
	// An address can lose a slot to another address only if it holds more than 1/largeShare of all
	// slots, and more than shareRatio times as many as the other address. The margins keep addresses
	// with similar needs from ending each other's handshakes.
	largeShare, shareRatio = 32, 8
)

var (
	errStalled   = errors.New("the client stalled in the handshake while others waited for theirs")
	errDisplaced = errors.New("the client's address had more than its share of tls_max_handshakes, and another address needed " +
		"the slot; if the address is a proxy's, use the PROXY protocol")
)

// Handshakes limits the number of handshakes in progress, and shares the slots and the processors
// among the clients' addresses. All addresses of an IPv6 /64 count as one.
//
// Connections beyond the limit wait without a goroutine. Addresses take turns, and the connections
// of one address are served in order of arrival. A connection that has waited for five seconds is
// served after the connections that have not. While any connection waits, handshakes that have
// waited for their peers for four seconds fail, the slowest first. An address that holds a large
// share of the slots gives one up at once to an address that holds few.
//
// At most one handshake for every two cores computes at a time, which leaves time for the event loops. A
// handshake that the server has already replied to does not have to wait behind all the new handshakes.
// No handshake is started for a client that has hung up.
type Handshakes struct {
	*handshakeState // a pointer, so that Handshakes is comparable
}

type handshakeState struct {
	limit, maxStarting int
	processors         processors

	mu sync.Mutex
	// A connection waits in fresh or stale for a slot, and then in unstarted until fewer than
	// maxStarting handshakes are starting. A handshake is starting from then until it first gets a
	// processor. Without that limit, in a burst of connections, the server would sign for every
	// client, and finish no handshake in time.
	fresh, stale, unstarted entryQueue
	starting                int
	// slots has a list of *queueEntry, oldest first, for each address that holds a slot. large has
	// the same lists for the addresses that hold a large share.
	slots, large map[fairqueue.Source]*list.List
	used         int // the total length of the lists in slots
	sweeping     bool
}

type entryQueue = fairqueue.Queue[fairqueue.Source, *queueEntry]

// NewHandshakes returns a limit of that many handshakes, or of 1,024 if limit is not positive.
func NewHandshakes(limit int) *Handshakes {
	if limit <= 0 {
		limit = defaultLimit
	}
	share := max(cores.Count()/2, 1)
	return &Handshakes{&handshakeState{
		limit: limit, maxStarting: share * startsPerProcessor, processors: processors{idle: share},
		slots: map[fairqueue.Source]*list.List{}, large: map[fairqueue.Source]*list.List{},
	}}
}

// queueEntry is a connection's entry in Handshakes. The connection is woken when mayStart or
// eviction is set.
type queueEntry struct {
	conn     netio.Conn
	source   fairqueue.Source
	joined   time.Time
	mayStart atomic.Bool
	eviction atomic.Pointer[error] // why the handshake has lost its slot

	// stalled is nil unless the handshake is waiting for its peer. It is then the start of that
	// wait, moved back by the duration of the earlier waits.
	stalled atomic.Pointer[time.Time]
	waited  time.Duration // the sum of the earlier waits; only the loop uses it

	// Guarded by Handshakes.mu.
	queue    *entryQueue // the queue that the entry was last added to
	ticket   fairqueue.Ticket[fairqueue.Source, *queueEntry]
	slot     *list.Element // nil unless the entry holds a slot
	starting bool
}

func (t *queueEntry) startWaiting()         { t.stalled.Store(new(time.Now().Add(-t.waited))) }
func (t *queueEntry) stopWaiting()          { t.waited = time.Since(*t.stalled.Swap(nil)) }
func (t *queueEntry) enqueue(q *entryQueue) { t.queue, t.ticket = q, q.Push(t.source, t) }

func entryAt(e *list.Element) *queueEntry {
	t, _ := e.Value.(*queueEntry)
	return t
}

// join queues a connection whose first record has arrived. A PROXY header has been read by then, so
// the connection's address is the client's.
func (hs *Handshakes) join(t *queueEntry) {
	t.source, t.joined = fairqueue.SourceOf(t.conn.RemoteAddr().String()), time.Now()
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.used == hs.limit {
		hs.reclaimSlotFor(t.source)
	}
	if hs.used < hs.limit {
		hs.giveSlot(t)
	} else {
		hs.queueForSlot(t)
	}
	hs.grant()
}

// started records that a handshake has got a processor, so that the next handshake can start.
func (hs *Handshakes) started(t *queueEntry) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	hs.endStarting(t)
	hs.grant()
}

func (hs *Handshakes) leave(t *queueEntry) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	hs.remove(t)
	hs.grant()
}

func (hs *Handshakes) queued() int { return hs.fresh.Len() + hs.stale.Len() }

func (hs *Handshakes) queueForSlot(t *queueEntry) {
	t.enqueue(&hs.fresh)
	if !hs.sweeping {
		hs.sweeping = true
		time.AfterFunc(sweepEvery, hs.sweep)
	}
}

// grant gives the free slots to queued connections, and lets handshakes start as far as maxStarting allows.
func (hs *Handshakes) grant() {
	for hs.used < hs.limit && hs.queued() > 0 {
		t, fresh := hs.fresh.Pop()
		if !fresh {
			t, _ = hs.stale.Pop()
		}
		if fresh && time.Since(t.joined) > staleAfter {
			t.enqueue(&hs.stale)
		} else {
			hs.giveSlot(t)
		}
	}
	for hs.starting < hs.maxStarting && hs.unstarted.Len() > 0 {
		t, _ := hs.unstarted.Pop()
		hs.starting++
		t.starting = true
		t.mayStart.Store(true)
		t.conn.Wake()
	}
}

func (hs *Handshakes) giveSlot(t *queueEntry) {
	held := hs.slots[t.source]
	if held == nil {
		held = list.New()
		hs.slots[t.source] = held
	}
	t.slot = held.PushBack(t)
	hs.used++
	if held.Len() > hs.limit/largeShare {
		hs.large[t.source] = held
	}
	t.enqueue(&hs.unstarted)
}

func (hs *Handshakes) endStarting(t *queueEntry) {
	if t.starting {
		t.starting = false
		hs.starting--
	}
}

// remove takes t out of its queue, and frees its slot. It does nothing if t has been removed already.
func (hs *Handshakes) remove(t *queueEntry) {
	t.queue.Remove(t.ticket)
	hs.endStarting(t)
	if t.slot == nil {
		return
	}
	held := hs.slots[t.source]
	held.Remove(t.slot)
	t.slot = nil
	hs.used--
	if held.Len() <= hs.limit/largeShare {
		delete(hs.large, t.source)
	}
	if held.Len() == 0 {
		delete(hs.slots, t.source)
	}
}

func (hs *Handshakes) evict(t *queueEntry, why error) {
	hs.remove(t)
	t.eviction.Store(&why)
	t.conn.Wake()
}

// reclaimSlotFor frees a slot of the address that holds the most, if that address holds far more than source.
func (hs *Handshakes) reclaimSlotFor(source fairqueue.Source) {
	threshold := 1 // an address never loses its only slot
	if held := hs.slots[source]; held != nil {
		threshold = held.Len() * shareRatio
	}
	var largest *list.List
	for _, held := range hs.large {
		if held.Len() > threshold {
			largest, threshold = held, held.Len()
		}
	}
	if largest == nil {
		return
	}
	if newest := entryAt(largest.Back()); !newest.mayStart.Load() { // it has not started, so it can wait again
		hs.remove(newest)
		hs.queueForSlot(newest)
	} else { // the oldest handshake is the likeliest to have stalled
		hs.evict(entryAt(largest.Front()), errDisplaced)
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
	now := time.Now()
	for _, held := range hs.slots {
		for e := held.Front(); e != nil; e = e.Next() {
			if since := entryAt(e).stalled.Load(); since != nil && now.Sub(*since) >= maxPeerWait {
				stalls = append(stalls, stall{entryAt(e), *since})
			}
		}
	}
	slices.SortFunc(stalls, func(a, b stall) int { return a.since.Compare(b.since) })
	for _, s := range stalls[:min(len(stalls), hs.queued())] {
		hs.evict(s.queueEntry, errStalled)
	}
	hs.grant()
	hs.sweeping = hs.queued() > 0
	if hs.sweeping {
		time.AfterFunc(sweepEvery, hs.sweep)
	}
}
