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

// shard guards the life cycle of its clients: connecting, disconnecting, wills and expiry.
type shard struct {
	mu      sync.Mutex
	clients map[string]*client
	// pending lists the life-cycle changes that may not be on disk yet. The next connection
	// under the same id waits for them.
	pending []pendingChange
	// gone has the last few ids without a client, oldest first.
	gone      []goneClient
	transfers map[string]*idTransfer
}

type pendingChange struct {
	id  string
	lsn store.LSN
}

// trackChange records that id has a change at lsn, and returns the LSN of all that it has pending.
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

// each visits every client with its shard locked.
func (r *registry) each(visit func(*client)) {
	r.eachShard(func(s *shard) {
		for _, cl := range s.clients {
			visit(cl)
		}
	})
}

func (r *registry) eachShard(visit func(*shard)) {
	for i := range r.shards {
		s := &r.shards[i]
		s.mu.Lock()
		visit(s)
		s.mu.Unlock()
	}
}
