package broker

import (
	"maps"
	"slices"
	"sync"

	"github.com/weirmq/weir/core/internal/store"
)

// fullBacklogs has the sessions and groups for whose sake publishers are refused. Nothing else would
// make one that has no reader notice that its messages have expired.
type fullBacklogs struct {
	mu  sync.Mutex
	all map[purger]struct{}
}

type purger interface{ purge(now store.Time) }

func (f *fullBacklogs) set(p purger, full bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.all == nil {
		f.all = map[purger]struct{}{}
	}
	f.all[p] = struct{}{}
	if !full {
		delete(f.all, p)
	}
}

func (f *fullBacklogs) purge(now store.Time) {
	f.mu.Lock()
	all := slices.Collect(maps.Keys(f.all))
	f.mu.Unlock()
	for _, p := range all {
		p.purge(now)
	}
}

// checkBacklog needs the client's mutex.
func (cl *client) checkBacklog() {
	if b := cl.b; b.limits.RefuseWhenFull {
		if full := cl.session.BacklogBytes() >= b.limits.MaxBacklog; cl.backlogFull.Swap(full) != full {
			b.fullBacklogs.set(cl, full)
		}
	}
}

func (cl *client) purge(now store.Time) {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	cl.session.SendPending(now)
	cl.checkBacklog()
}

// checkBacklog needs the group's mutex.
func (g *group) checkBacklog() {
	if b := g.b; b.limits.RefuseWhenFull {
		if full := !g.ended && (g.backlog.Bytes >= b.limits.MaxBacklog || g.overHeld(2)); g.backlogFull.Swap(full) != full {
			b.fullBacklogs.set(g, full)
		}
	}
}

func (g *group) purge(now store.Time) { g.changeAt(now, g.checkBacklog) }
