// Package wheel is a hashed timing wheel: a timer is a field of its owner, and setting
// one costs the same among a million as among ten. It reads no clock.
package wheel

import (
	"sync"
	"time"
)

// Tick is the resolution. A timer fires up to one tick late, and never early.
const Tick = 50 * time.Millisecond

const slots = 1 << 13

// Owner embeds a [Timer], and is told when that is due. A timer that was set again or stopped
// just as it fired still calls, so the owner checks its own deadline.
type Owner interface {
	OnTimer()
	timer() *Timer
}

// Timer is an owner's place in a wheel, guarded by the wheel's mutex.
type Timer struct {
	tick  uint32 // the low bits, which tell ticks apart for three years either way
	place uint32 // in its slot, from 1; 0 while it is not set
}

func (t *Timer) timer() *Timer { return t }

// farthest bounds how many ticks ahead a timer is set. One that is further off fires then.
const farthest = 1 << 30

// Wheel holds timers. Times are offsets from an origin of the caller's choice.
type Wheel struct {
	mu    sync.Mutex
	slots [slots][]Owner
	done  int64 // the last tick that was run
}

// Set makes o's timer fire at the given time, in place of any earlier setting.
func (w *Wheel) Set(o Owner, at time.Duration) {
	t := o.timer()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.remove(t)
	t.tick = uint32(min(max(int64((at+Tick-1)/Tick), w.done+1), w.done+farthest))
	slot := &w.slots[t.tick%slots]
	if len(*slot) == cap(*slot) { // append would grow a long one by quarters, and leave four times its size as garbage
		*slot = append(make([]Owner, 0, 2*len(*slot)+4), *slot...)
	}
	*slot = append(*slot, o)
	t.place = uint32(len(*slot))
}

// Stop cancels o's timer, if it is set.
func (w *Wheel) Stop(o Owner) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.remove(o.timer())
}

func (w *Wheel) remove(t *Timer) {
	if t.place == 0 {
		return
	}
	slot := &w.slots[t.tick%slots]
	last := len(*slot) - 1
	moved := (*slot)[last]
	(*slot)[t.place-1], moved.timer().place = moved, t.place
	(*slot)[last], t.place = nil, 0
	if *slot = (*slot)[:last]; last == 0 {
		*slot = nil
	}
}

// Advance fires the timers due by now, with the wheel unlocked.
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

// takeDue moves to due those of a slot's timers that are not for a later turn of the wheel.
func takeDue(due []Owner, slot *[]Owner, last uint32) []Owner {
	var later []Owner
	all := *slot
	if due == nil {
		due = all[:0]
	}
	for _, o := range all {
		if t := o.timer(); int32(t.tick-last) <= 0 {
			due, t.place = append(due, o), 0
		} else {
			later = append(later, o)
			t.place = uint32(len(later))
		}
	}
	*slot = later
	return due
}
