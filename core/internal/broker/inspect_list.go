package broker

import (
	"slices"
	"strings"

	"github.com/weirmq/weir/internal/adminapi"
)

// The broker keeps no sorted index of client ids, because updating it would slow down every CONNECT. Instead, each
// page of a listing takes one pass over the whole registry. The pass locks one of the 256 shards at a time.

// Clients returns a page of this node's sessions, in the order of their client ids.
func (b *Broker) Clients(q adminapi.ClientQuery) adminapi.ClientPage {
	ids := b.firstIDs(&q, q.Limit+1)
	page := adminapi.ClientPage{Clients: make([]adminapi.Client, 0, len(ids))}
	if len(ids) > q.Limit {
		ids = ids[:q.Limit]
		page.Next = ids[q.Limit-1]
	}
	for _, id := range ids {
		sh := b.clients.lock(id)
		if cl := sh.clients[id]; cl != nil && cl.inState(q.State) {
			cl.mu.Lock()
			page.Clients = append(page.Clients, cl.summary())
			cl.mu.Unlock()
		}
		sh.mu.Unlock()
	}
	return page
}

// firstIDs returns the lowest n client ids that match the query, in order.
func (b *Broker) firstIDs(q *adminapi.ClientQuery, n int) (ids []string) {
	var beyond string // unless it is empty, ids from this one on cannot be among the lowest n
	var candidates []candidate
	for i := range b.clients.shards {
		sh := &b.clients.shards[i]
		sh.mu.Lock()
		candidates = sh.candidates(candidates[:0], q.Search != "")
		for _, c := range candidates {
			if (beyond == "" || c.id < beyond) && c.id > q.After &&
				(strings.Contains(c.id, q.Search) || strings.Contains(c.username, q.Search)) && c.client.inState(q.State) {
				ids = append(ids, c.id)
			}
		}
		sh.mu.Unlock()
		if len(ids) > 2*n {
			slices.Sort(ids)
			ids, beyond = ids[:n], ids[n]
		}
	}
	slices.Sort(ids)
	return ids[:min(n, len(ids))]
}

// candidate is a client that firstIDs compares with the query.
type candidate struct {
	client       *client
	id, username string
	prefetched   byte // never read; setting it loads the strings into the CPU cache
}

// candidates appends the shard's clients to list, and loads their ids and user names into the CPU cache. It uses
// separate simple loops because, when no branch depends on the bytes that are loaded, the CPU can wait for many cache
// misses at once. It needs the shard's lock.
func (s *shard) candidates(list []candidate, withUsernames bool) []candidate {
	for id, cl := range s.clients {
		list = append(list, candidate{client: cl, id: id})
	}
	if withUsernames {
		for i := range list {
			list[i].username = list[i].client.username
		}
	}
	for i := range list {
		c := &list[i]
		c.prefetched = c.id[0]
		if c.username != "" {
			c.prefetched += c.username[0]
		}
	}
	return list
}

// inState reports whether the client has a session in the given state. The state "" matches every session. It needs the
// shard's lock.
func (cl *client) inState(state string) bool {
	return !cl.ended && (state == "" || state == cl.state())
}
