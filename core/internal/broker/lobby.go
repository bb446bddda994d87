package broker

import (
	"sync"

	"github.com/weirmq/weir/core/internal/store"
)

// lobby has connections that are to be woken together.
type lobby struct {
	mu      sync.Mutex
	closed  bool
	waiting map[store.Waiter]struct{}
}

func (l *lobby) wait(w store.Waiter) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.waiting == nil {
		l.waiting = map[store.Waiter]struct{}{}
	}
	if !l.closed {
		l.waiting[w] = struct{}{}
	}
	return !l.closed
}

func (l *lobby) leave(w store.Waiter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.waiting, w)
}

func (l *lobby) wake() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for w := range l.waiting {
		w.Wake()
	}
	l.waiting = nil
}

func (l *lobby) close() {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	l.wake()
}
