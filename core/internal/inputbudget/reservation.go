package inputbudget

import (
	"container/list"
	"math/bits"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
)

// Reservation is the permission to finish reading one packet, or the waiting request for that permission.
type Reservation struct {
	waiter  store.Waiter
	size    int64
	waiting atomic.Bool // written under the budget's mutex, which also guards the fields below
	number  uint64
	element *list.Element
	granted bool
}

// Size returns the size of the packet.
func (r *Reservation) Size() int { return int(r.size) }

// Waiting reports whether the request is still in the queue.
func (r *Reservation) Waiting() bool { return r.waiting.Load() }

// Granted may be called once Waiting is false. It reports false if the pressure has ended, so that the packet
// needs no reservation after all.
func (r *Reservation) Granted() bool { return r.granted }

// Reserve requests room for a packet of the given size. If the request has to wait, w is woken when the wait ends.
// The caller must Release the reservation in any case.
func (b *Budget) Reserve(size int, w store.Waiter) *Reservation {
	r := &Reservation{waiter: w, size: int64(size)}
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case !b.pressure.Load():
	case b.fits(r):
		b.grant(r)
	default:
		r.waiting.Store(true)
		b.requests++
		r.number, r.element = b.requests, b.queueOf(r).PushBack(r)
		b.grantWaiting()
	}
	return r
}

// Release ends a reservation, whether it is waiting or granted.
func (b *Budget) Release(r *Reservation) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case r.waiting.Load():
		b.queueOf(r).Remove(r.element)
	case r == b.overcommitted:
		b.overcommitted = nil
	case r.granted:
		b.reserved -= r.size
	}
	b.grantWaiting()
}

// fits lets one packet have at most half of the room that is left, so that smaller packets still find some.
func (b *Budget) fits(r *Reservation) bool { return 2*r.size <= b.Limit/4-b.reserved }

func (b *Budget) grant(r *Reservation) {
	r.granted = true
	b.reserved += r.size
}

// grantWaiting grants the overcommitted reservation if it is free, and then every request that fits, smallest first.
func (b *Budget) grantWaiting() {
	if b.overcommitted == nil {
		if r := b.firstWaiting(b.newestIsNext); r != nil {
			b.overcommitted, r.granted, b.newestIsNext = r, true, !b.newestIsNext
			b.endWait(r)
		}
	}
	for i := range b.queues {
		for q := &b.queues[i]; q.Len() > 0 && b.fits(reservationAt(q.Front())); {
			r := reservationAt(q.Front())
			b.grant(r)
			b.endWait(r)
		}
	}
}

// firstWaiting returns the oldest waiting request, or the newest. It returns nil if none waits.
func (b *Budget) firstWaiting(newest bool) (found *Reservation) {
	for i := range b.queues {
		end := b.queues[i].Front()
		if newest {
			end = b.queues[i].Back()
		}
		if end != nil && (found == nil || (reservationAt(end).number > found.number) == newest) {
			found = reservationAt(end)
		}
	}
	return found
}

func (b *Budget) queueOf(r *Reservation) *list.List { return &b.queues[bits.Len64(uint64(r.size))] }

func (b *Budget) endWait(r *Reservation) {
	b.queueOf(r).Remove(r.element)
	r.waiting.Store(false)
	r.waiter.Wake()
}

func reservationAt(e *list.Element) *Reservation {
	r, _ := e.Value.(*Reservation)
	return r
}
