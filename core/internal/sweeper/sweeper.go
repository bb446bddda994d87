// Package sweeper runs the sweeps that remove expired messages from backlogs, one page at a time. Package session decides
// when a backlog needs a sweep, and what the sweep removes.
package sweeper

import (
	"container/heap"
	"sync"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

const (
	// bytesPerTick bounds the bytes of messages that all sweeps together read between two ticks.
	bytesPerTick = 64 << 20
	// readCost is how many bytes a read counts for, besides its messages.
	readCost = 1 << 10
)

// Sweeper implements session.Sweeps.
type Sweeper struct {
	store *store.Store
	reads *store.ReadPool
	now   func() store.Time

	// mu guards the fields below. No other lock is taken while it is held.
	mu        sync.Mutex
	due       schedule
	byOwner   map[session.Sweepable]*appointment
	running   bool
	allowance int
}

// New returns a sweeper, which begins its work at the first Tick.
func New(st *store.Store, reads *store.ReadPool, now func() store.Time) *Sweeper {
	return &Sweeper{store: st, reads: reads, now: now, byOwner: map[session.Sweepable]*appointment{}}
}

// Schedule implements session.Sweeps.
func (s *Sweeper) Schedule(owner session.Sweepable, at store.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.byOwner[owner]; old != nil {
		heap.Remove(&s.due, old.index)
		delete(s.byOwner, owner)
	}
	if at != store.Never {
		s.byOwner[owner] = &appointment{owner: owner, at: at}
		heap.Push(&s.due, s.byOwner[owner])
	}
}

// Tick starts the sweeps that are due. Call it about once a second.
func (s *Sweeper) Tick() {
	s.mu.Lock()
	start := !s.running && len(s.due) > 0
	s.allowance, s.running = bytesPerTick, s.running || start
	s.mu.Unlock()
	if start {
		s.reads.Start(0, store.BackgroundRead, func() (store.ReadClass, error) {
			s.readNextPage()
			return store.ReadDone, nil
		})
	}
}

// readNextPage starts the read for the backlog that has been due for the longest time.
func (s *Sweeper) readNextPage() {
	for now := s.now(); ; {
		owner := s.takeDue(now)
		if owner == nil {
			return
		}
		if page := owner.NextSweep(now); page != nil {
			if s.store.Congested() {
				page.After = s.store.Last()
			}
			page.Start(s.reads, s.store, func() { s.sweep(owner, page) })
			return
		}
	}
}

func (s *Sweeper) sweep(owner session.Sweepable, page *session.Load) {
	if now := s.now(); owner.Swept(page, now) {
		s.Schedule(owner, now) // behind the other backlogs that are due
	}
	s.mu.Lock()
	s.allowance -= page.Size()
	s.mu.Unlock()
	s.readNextPage()
}

// takeDue removes and returns a backlog that is due. If there is none, or no allowance, the sweeper stops until the next
// tick.
func (s *Sweeper) takeDue(now store.Time) session.Sweepable {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.due) == 0 || s.due[0].at > now || s.allowance <= 0 {
		s.running = false
		return nil
	}
	owner := s.due[0].owner
	heap.Pop(&s.due)
	delete(s.byOwner, owner)
	s.allowance -= readCost
	return owner
}

type appointment struct {
	owner session.Sweepable
	at    store.Time
	index int // in the schedule
}

// schedule is a heap of appointments, with the earliest first.
type schedule []*appointment

func (h schedule) Len() int           { return len(h) }
func (h schedule) Less(i, j int) bool { return h[i].at < h[j].at }

func (h schedule) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *schedule) Push(x any) {
	a, _ := x.(*appointment)
	a.index, *h = len(*h), append(*h, a)
}

func (h *schedule) Pop() any {
	last := len(*h) - 1
	(*h)[last], *h = nil, (*h)[:last]
	return nil
}
