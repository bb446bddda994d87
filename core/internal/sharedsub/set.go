package sharedsub

import "sync"

// lockedSet collects the items that the next tick has to look at. No other lock is taken while mu is held.
type lockedSet[T comparable] struct {
	mu    sync.Mutex
	items map[T]struct{}
}

func (s *lockedSet[T]) add(item T) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.items == nil {
		s.items = map[T]struct{}{}
	}
	s.items[item] = struct{}{}
}

func (s *lockedSet[T]) takeAll() (items map[T]struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	items, s.items = s.items, nil
	return items
}
