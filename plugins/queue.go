package plugins

import "sync/atomic"

// queueBytes limits the total size of the items in a queue.
const queueBytes = 64 << 20

// queue is bounded in count and in bytes, and never makes its producers wait.
type queue[T any] struct {
	items chan sized[T]
	bytes atomic.Int64
}

type sized[T any] struct {
	item T
	size int64
}

func newQueue[T any](length int) *queue[T] { return &queue[T]{items: make(chan sized[T], length)} }

// push adds an item, and reports false if the queue is full. An empty queue accepts an item of any size.
func (q *queue[T]) push(item T, size int) bool {
	if total := q.bytes.Add(int64(size)); total <= queueBytes || total == int64(size) {
		select {
		case q.items <- sized[T]{item, int64(size)}:
			return true
		default:
		}
	}
	q.bytes.Add(-int64(size))
	return false
}

func (q *queue[T]) halfFull() bool {
	return len(q.items) >= cap(q.items)/2 || q.bytes.Load() >= queueBytes/2
}

// pop waits for an item. Once done is closed, pop still returns queued items, but reports false if
// there are none.
func (q *queue[T]) pop(done <-chan struct{}) (item T, ok bool) {
	var s sized[T]
	select {
	case s = <-q.items:
	case <-done:
		select {
		case s = <-q.items:
		default:
			return item, false
		}
	}
	q.bytes.Add(-s.size)
	return s.item, true
}
