package load

import "sync"

// queue holds the publishers that may have something to send. A publisher is in it at most once.
type queue struct {
	mu          sync.Mutex
	first, last *publisher
}

// push appends p, and reports whether the queue was empty before.
func (q *queue) push(p *publisher) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	empty := q.first == nil
	if empty {
		q.first = p
	} else {
		q.last.next = p
	}
	q.last = p
	return empty
}

// pop removes and returns the first publisher, or nil if the queue is empty.
func (q *queue) pop() *publisher {
	q.mu.Lock()
	defer q.mu.Unlock()
	p := q.first
	if p != nil {
		q.first, p.next = p.next, nil
		p.queued.Store(false)
	}
	return p
}
