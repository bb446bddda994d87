package broker

import (
	"hash/maphash"
	"slices"
	"sync"

	"github.com/weirmq/weir/core/internal/store"
)

// registry finds clients by id.
type registry struct {
	seed   maphash.Seed
	shards [256]shard
}

// shard is one part of the registry. Its lock guards its fields, and the life cycle of its clients: connecting,
// disconnecting, wills and expiry.
type shard struct {
	mu      sync.Mutex
	clients map[string]*client
	// pending lists the changes to sessions and wills that may not be on disk yet. The next connection with the same
	// client id gets its CONNACK only after they are committed.
	pending []pendingChange
	// gone has the diagnostics of the last few client ids that have no client, oldest first.
	gone []goneClient
	// transfers has the client ids that are moving to or from this node. A single broker has none.
	transfers map[string]*idTransfer
}

type pendingChange struct {
	id  string
	lsn store.LSN
}

// trackChange records that a change for a client id is in the journal at lsn, which may be 0 for no change. It returns
// an LSN that covers all of that id's uncommitted changes. It also forgets the changes that are durable by now.
func (s *shard) trackChange(id string, lsn, durable store.LSN) store.LSN {
	s.pending = slices.DeleteFunc(s.pending, func(c pendingChange) bool {
		if c.id == id {
			lsn = max(lsn, c.lsn)
		}
		return c.id == id || c.lsn <= durable
	})
	if lsn > durable {
		s.pending = append(s.pending, pendingChange{id, lsn})
	}
	return lsn
}

func (r *registry) init() {
	r.seed = maphash.MakeSeed()
	for i := range r.shards {
		r.shards[i].clients = map[string]*client{}
	}
}

// lock returns the shard of id, locked.
func (r *registry) lock(id string) *shard {
	s := &r.shards[maphash.String(r.seed, id)%uint64(len(r.shards))]
	s.mu.Lock()
	return s
}

// each calls visit for every client, with the client's shard locked.
func (r *registry) each(visit func(*client)) {
	r.eachShard(func(s *shard) {
		for _, cl := range s.clients {
			visit(cl)
		}
	})
}

// eachShard calls visit for every shard, with that shard locked.
func (r *registry) eachShard(visit func(*shard)) {
	for i := range r.shards {
		s := &r.shards[i]
		s.mu.Lock()
		visit(s)
		s.mu.Unlock()
	}
}
