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

// Owner is told when its timer is due. A timer that was set again or stopped just as it
// fired still calls, so the owner checks its own deadline.
type Owner interface{ OnTimer() }

// Timer is one entry of a wheel, guarded by the wheel's mutex.
type Timer struct {
	Owner Owner
	next  *Timer
	link  **Timer // what points at this timer; nil while it is not set
	tick  int64
}

// Wheel holds timers. Times are offsets from an origin of the caller's choice.
type Wheel struct {
	mu    sync.Mutex
	slots [slots]*Timer
	done  int64 // the last tick that was run
}

// Set makes t fire at the given time, in place of any earlier setting.
func (w *Wheel) Set(t *Timer, at time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	t.unlink()
	t.tick = max(int64((at+Tick-1)/Tick), w.done+1)
	t.link = &w.slots[t.tick%slots]
	if t.next = *t.link; t.next != nil {
		t.next.link = &t.next
	}
	*t.link = t
}

// Stop cancels t, if it is set.
func (w *Wheel) Stop(t *Timer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	t.unlink()
}

func (t *Timer) unlink() {
	if t.link == nil {
		return
	}
	if *t.link = t.next; t.next != nil {
		t.next.link = t.link
	}
	t.next, t.link = nil, nil
}

// Advance fires the timers due by now, with the wheel unlocked.
func (w *Wheel) Advance(now time.Duration) {
	var due []Owner
	w.mu.Lock()
	last := int64(now / Tick)
	for tick := max(w.done, last-slots) + 1; tick <= last; tick++ {
		for t := w.slots[tick%slots]; t != nil; {
			next := t.next
			if t.tick <= last {
				t.unlink()
				due = append(due, t.Owner)
			}
			t = next
		}
	}
	w.done = max(w.done, last)
	w.mu.Unlock()
	for _, owner := range due {
		owner.OnTimer()
	}
}
