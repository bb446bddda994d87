// Package fairqueue is a queue that serves its users in turn. Each item is queued under a key, such as a client id or a
// client's network address. The keys are served round robin, and the items of one key in order of arrival. So a key's
// first item waits for at most one item of each other key, however many items those keys have.
package fairqueue

// Queue is a round-robin queue. The zero value is empty, and every operation takes constant time. The caller provides
// the locking, and bounds the number of items.
type Queue[K comparable, T any] struct {
	lanes map[K]*node[lane[K, T]]
	turns list[lane[K, T]] // the lanes in the order in which they are served; none is empty
	n     int
}

// lane holds the items of one key.
type lane[K comparable, T any] struct {
	key   K
	items list[item[K, T]]
}

type item[K comparable, T any] struct {
	value T
	lane  *node[lane[K, T]] // nil once the item has left the queue
}

// Ticket identifies an item for [Queue.Remove]. The zero value identifies no item.
type Ticket[K comparable, T any] struct{ node *node[item[K, T]] }

// Len returns the number of items.
func (q *Queue[K, T]) Len() int { return q.n }

// Keys returns the number of keys that have items.
func (q *Queue[K, T]) Keys() int { return q.turns.n }

// LenOf returns the number of items of one key.
func (q *Queue[K, T]) LenOf(key K) int {
	if l := q.lanes[key]; l != nil {
		return l.value.items.n
	}
	return 0
}

// Push adds an item behind the other items of its key. A key that had no items gets the last turn.
func (q *Queue[K, T]) Push(key K, value T) Ticket[K, T] {
	l := q.lanes[key]
	if l == nil {
		if q.lanes == nil {
			q.lanes = map[K]*node[lane[K, T]]{}
		}
		l = &node[lane[K, T]]{value: lane[K, T]{key: key}}
		q.lanes[key] = l
		q.turns.pushBack(l)
	}
	n := &node[item[K, T]]{value: item[K, T]{value, l}}
	l.value.items.pushBack(n)
	q.n++
	return Ticket[K, T]{n}
}

// Peek returns the item that Pop would return. It reports false if the queue is empty.
func (q *Queue[K, T]) Peek() (value T, ok bool) {
	if q.n == 0 {
		return value, false
	}
	return q.turns.front.value.items.front.value.value, true
}

// Pop removes and returns the oldest item of the key whose turn it is, and gives that key the last turn. It reports
// false if the queue is empty.
func (q *Queue[K, T]) Pop() (value T, ok bool) {
	if q.n == 0 {
		return value, false
	}
	l := q.turns.front
	q.turns.remove(l)
	q.turns.pushBack(l)
	n := l.value.items.front
	value = n.value.value
	return value, q.Remove(Ticket[K, T]{n})
}

// Postpone gives a key the last turn, if the key has any items.
func (q *Queue[K, T]) Postpone(key K) {
	if l := q.lanes[key]; l != nil {
		q.turns.remove(l)
		q.turns.pushBack(l)
	}
}

// Remove removes an item, whose key keeps its turn. It reports false if the item has already left the queue.
func (q *Queue[K, T]) Remove(t Ticket[K, T]) bool {
	if t.node == nil || t.node.value.lane == nil {
		return false
	}
	l := t.node.value.lane
	l.value.items.remove(t.node)
	t.node.value = item[K, T]{}
	if l.value.items.n == 0 {
		q.turns.remove(l)
		delete(q.lanes, l.value.key)
	}
	q.n--
	if q.n == 0 {
		q.lanes = nil // a map never shrinks, so this returns the memory of a burst
	}
	return true
}

// list is a doubly linked list. Unlike container/list it is typed, and moves a node without an allocation.
type list[T any] struct {
	front, back *node[T]
	n           int
}

type node[T any] struct {
	prev, next *node[T]
	value      T
}

func (l *list[T]) pushBack(n *node[T]) {
	if l.back == nil {
		l.front = n
	} else {
		l.back.next = n
	}
	n.prev, l.back = l.back, n
	l.n++
}

func (l *list[T]) remove(n *node[T]) {
	if n.prev == nil {
		l.front = n.next
	} else {
		n.prev.next = n.next
	}
	if n.next == nil {
		l.back = n.prev
	} else {
		n.next.prev = n.prev
	}
	n.prev, n.next = nil, nil
	l.n--
}
