package broker

import (
	"hash/maphash"
	"sync"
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
	for i := range r.shards {
		s := &r.shards[i]
		s.mu.Lock()
		for _, cl := range s.clients {
			visit(cl)
		}
		s.mu.Unlock()
	}
}
