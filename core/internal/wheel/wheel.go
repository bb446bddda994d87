// Package wheel is a hashed timing wheel. A timer is a field of its owner, and the cost of setting
// a timer does not depend on how many there are. The package reads no clock: the caller passes the time.
// A [Pacer] spreads out the work when very many timers fire together.
package wheel

import (
	"sync"
	"time"
)

// Tick is the resolution. A timer fires up to one tick late, and never early.
const Tick = 50 * time.Millisecond

const slots = 1 << 13

// Owner is a type that embeds a [Timer]. Its OnTimer is called when the timer is due. OnTimer may
// still be called if the timer was reset or stopped just as it fired, so the owner must check its own deadline.
type Owner interface {
	OnTimer()
	timer() *Timer
}

// Timer records an owner's position in a wheel. The wheel's mutex guards it.
type Timer struct {
	tick     uint32 // the low bits of the tick when it is due; enough for three years either way
	position uint32 // 1 plus its index in its slot, or 0 if it is not set
}

func (t *Timer) timer() *Timer { return t }

// maxTicksAhead limits how far ahead a timer can be set. A timer for a later time fires at that limit instead.
const maxTicksAhead = 1 << 30

// Wheel holds timers. Times are offsets from an origin of the caller's choice.
type Wheel struct {
	mu    sync.Mutex
	slots [slots][]Owner
	done  int64 // the last tick that was run
}

// Set makes o's timer fire at the given time. It replaces any earlier setting.
func (w *Wheel) Set(o Owner, at time.Duration) {
	t := o.timer()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.remove(t)
	t.tick = uint32(min(max(int64((at+Tick-1)/Tick), w.done+1), w.done+maxTicksAhead))
	slot := &w.slots[t.tick%slots]
	// Double the slice. append would grow a long slice by a quarter at a time, and leave four times
	// its size as garbage.
	if len(*slot) == cap(*slot) {
		*slot = append(make([]Owner, 0, 2*len(*slot)+4), *slot...)
	}
	*slot = append(*slot, o)
	t.position = uint32(len(*slot))
}

// Stop cancels o's timer, if it is set.
func (w *Wheel) Stop(o Owner) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.remove(o.timer())
}

func (w *Wheel) remove(t *Timer) {
	if t.position == 0 {
		return
	}
	slot := &w.slots[t.tick%slots]
	last := len(*slot) - 1
	moved := (*slot)[last]
	(*slot)[t.position-1], moved.timer().position = moved, t.position
	(*slot)[last], t.position = nil, 0
	*slot = (*slot)[:last]
	if last == 0 {
		*slot = nil
	}
}

// Advance fires the timers that are due by now. It calls their owners without holding the wheel's mutex.
func (w *Wheel) Advance(now time.Duration) {
	var due []Owner
	w.mu.Lock()
	last := int64(now / Tick)
	for tick := max(w.done, last-slots) + 1; tick <= last; tick++ {
		due = takeDue(due, &w.slots[tick%slots], uint32(last))
	}
	w.done = max(w.done, last)
	w.mu.Unlock()
	for _, owner := range due {
		owner.OnTimer()
	}
}

// takeDue moves a slot's due timers to due. It leaves the timers that belong to a later revolution
// of the wheel.
func takeDue(due []Owner, slot *[]Owner, last uint32) []Owner {
	var later []Owner
	all := *slot
	if due == nil {
		due = all[:0]
	}
	for _, o := range all {
		if t := o.timer(); int32(t.tick-last) <= 0 {
			due, t.position = append(due, o), 0
		} else {
			later = append(later, o)
			t.position = uint32(len(later))
		}
	}
	*slot = later
	return due
}
