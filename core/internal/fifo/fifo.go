// Package fifo is a queue that holds no memory while it is empty, and does not allocate while it is
// in steady use. That matters because a broker may have a million idle sessions, with several queues each.
package fifo

import "sync"

// maxPooled is the length of the longest ring that is returned to the pool.
const maxPooled = 2048

type ring[T any] struct {
	slots   []T // the length is a power of two
	head, n int
	pool    *Pool[T]
}

// Pool recycles the memory of empty queues. The zero value is ready for use.
type Pool[T any] struct{ rings sync.Pool }

// Queue is a first-in, first-out queue with access by position. The zero value is empty.
type Queue[T any] struct{ ring *ring[T] }

// Len returns the number of items.
func (q *Queue[T]) Len() int {
	if q.ring == nil {
		return 0
	}
	return q.ring.n
}

// At returns a pointer to the i'th oldest item. The pointer is valid until the queue changes.
func (q *Queue[T]) At(i int) *T { return &q.ring.slots[(q.ring.head+i)&(len(q.ring.slots)-1)] }

// Push adds v at the end, taking memory from pool if the queue has none.
func (q *Queue[T]) Push(pool *Pool[T], v T) {
	if q.ring == nil {
		if q.ring, _ = pool.rings.Get().(*ring[T]); q.ring == nil {
			q.ring = &ring[T]{slots: make([]T, 2), pool: pool}
		}
	}
	r := q.ring
	if r.n == len(r.slots) {
		grown := make([]T, 2*r.n)
		copy(grown[copy(grown, r.slots[r.head:]):], r.slots[:r.head])
		r.slots, r.head = grown, 0
	}
	*q.At(r.n) = v
	r.n++
}

// Pop removes and returns the oldest item.
func (q *Queue[T]) Pop() T {
	r := q.ring
	var v T
	v, r.slots[r.head] = r.slots[r.head], v
	r.head = (r.head + 1) & (len(r.slots) - 1)
	r.n--
	if r.n == 0 {
		q.ring = nil
		if len(r.slots) <= maxPooled {
			r.pool.rings.Put(r)
		}
	}
	return v
}

// Remove removes and returns the i'th oldest item, at a cost that grows with i.
func (q *Queue[T]) Remove(i int) T {
	for ; i > 0; i-- {
		a, b := q.At(i), q.At(i-1)
		*a, *b = *b, *a
	}
	return q.Pop()
}
