package routing

import (
	"maps"
	"slices"
	"sync"

	"github.com/weirmq/weir/core/internal/store"
)

// FullBacklogs lists the sessions and groups whose full backlogs make the broker refuse publishers. A backlog
// without a reader would never notice that its messages have expired, so the broker purges those on the list.
type FullBacklogs struct {
	mu  sync.Mutex
	all map[Purger]struct{}
}

// Purger is a session or a group.
type Purger interface {
	// Purge drops the expired messages at the head of its backlog.
	Purge(now store.Time)
}

// Set adds p to the list, or removes it.
func (f *FullBacklogs) Set(p Purger, full bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !full {
		delete(f.all, p)
		return
	}
	if f.all == nil {
		f.all = map[Purger]struct{}{}
	}
	f.all[p] = struct{}{}
}

// Purge purges every backlog on the list.
func (f *FullBacklogs) Purge(now store.Time) {
	f.mu.Lock()
	all := slices.Collect(maps.Keys(f.all))
	f.mu.Unlock()
	for _, p := range all {
		p.Purge(now)
	}
}
