package wasm

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"
)

// The states of a slot.
const (
	vacant = iota // it has no instance
	ready
	taken
)

// slot is the place of one instance. Whoever changes state to taken owns it until release.
type slot struct {
	state    atomic.Uint32
	instance *instance
	index    int
	_        [104]byte // event loops must not share a cache line
}

// pool hands out slots: without a lock if one is ready, and otherwise in the order of asking.
//
// A waiter counts itself before it looks at the slots, and release frees a slot before it looks at
// the count, so one of the two always sees the other.
type pool struct {
	slots   []slot
	waiting atomic.Int32
	// short tells that an event loop has found no instance ready, so another should be made.
	short atomic.Bool

	mu    sync.Mutex
	queue list.List // of chan *slot
}

func newPool(size int) *pool {
	p := &pool{slots: make([]slot, size)}
	for i := range p.slots {
		p.slots[i].index = i
	}
	return p
}

// take returns a slot that is in the given state, or nil. It tries the one at hint first.
func (p *pool) take(state uint32, hint int) *slot {
	for range p.slots {
		if uint(hint) >= uint(len(p.slots)) {
			hint = 0
		}
		if s := &p.slots[hint]; s.state.Load() == state && s.state.CompareAndSwap(state, taken) {
			return s
		}
		hint++
	}
	return nil
}

// takeAny prefers a slot with an instance, unless there are too few of those.
func (p *pool) takeAny(hint int) *slot {
	first, second := uint32(ready), uint32(vacant)
	if p.short.Load() && p.short.Swap(false) {
		first, second = second, first
	}
	if s := p.take(first, hint); s != nil {
		return s
	}
	return p.take(second, hint)
}

// wait returns a slot, which may be vacant, or nil if it has none after patience.
func (p *pool) wait(hint int, patience time.Duration) *slot {
	if p.waiting.Load() == 0 {
		if s := p.takeAny(hint); s != nil {
			return s
		}
	}
	turn := make(chan *slot, 1)
	p.mu.Lock()
	place := p.queue.PushBack(turn)
	p.waiting.Add(1)
	p.mu.Unlock()
	p.serve()

	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case s := <-turn:
		return s
	case <-timer.C:
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(turn) > 0 {
		return <-turn
	}
	p.queue.Remove(place)
	p.waiting.Add(-1)
	return nil
}

func (p *pool) release(s *slot) {
	if s.instance != nil {
		s.state.Store(ready)
	} else {
		s.state.Store(vacant)
	}
	if p.waiting.Load() > 0 {
		p.serve()
	}
}

// serve gives free slots to those who have waited longest.
func (p *pool) serve() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.queue.Len() > 0 {
		s := p.takeAny(0)
		if s == nil {
			return
		}
		turn, _ := p.queue.Remove(p.queue.Front()).(chan *slot)
		p.waiting.Add(-1)
		turn <- s
	}
}
