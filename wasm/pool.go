package wasm

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"
)

// The states of a slot.
const (
	vacant = iota // the slot has no instance
	ready
	taken
)

// slot holds one instance, or none. The goroutine that changes its state to taken owns the slot
// until it calls release.
type slot struct {
	state    atomic.Uint32
	instance *instance
	index    int
	_        [104]byte // so that event loops do not share a cache line
}

// pool hands out slots. A ready slot is taken without a lock. Goroutines that have to wait are
// served in order of arrival.
//
// A waiter increments waiting before it checks the slots, and release frees a slot before it checks
// waiting. So at least one of the two sees the other, and no waiter is missed.
type pool struct {
	slots   []slot
	waiting atomic.Int32
	// needInstance is set when an event loop has found no instance ready, so another should be started.
	needInstance atomic.Bool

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

// take takes a slot that is in the given state, or returns nil. It tries the slot at index hint first.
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

// takeAny takes any free slot. It prefers a slot that has an instance, unless needInstance is set.
func (p *pool) takeAny(hint int) *slot {
	first, second := uint32(ready), uint32(vacant)
	if p.needInstance.Load() && p.needInstance.Swap(false) {
		first, second = second, first
	}
	if s := p.take(first, hint); s != nil {
		return s
	}
	return p.take(second, hint)
}

// wait takes a slot, which may be vacant. It returns nil if no slot becomes free within timeout.
func (p *pool) wait(hint int, timeout time.Duration) *slot {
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
	p.serveWaiters()

	timer := time.NewTimer(timeout)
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
		p.serveWaiters()
	}
}

// serveWaiters gives the free slots to the goroutines that have waited longest.
func (p *pool) serveWaiters() {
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
