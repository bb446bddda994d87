package load

import "sync"

// queue is the publishers that may have something to send. Each is in it at most once.
type queue struct {
	mu          sync.Mutex
	first, last *publisher
}

// push reports whether the queue was empty.
func (q *queue) push(p *publisher) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	empty := q.first == nil
	if empty {
		q.first = p
	} else {
		q.last.behind = p
	}
	q.last = p
	return empty
}

// pop returns nil if the queue is empty.
func (q *queue) pop() *publisher {
	q.mu.Lock()
	defer q.mu.Unlock()
	p := q.first
	if p != nil {
		q.first, p.behind = p.behind, nil
		p.queued.Store(false)
	}
	return p
}
