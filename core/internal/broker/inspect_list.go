package broker

import (
	"slices"
	"strings"

	"github.com/weirmq/weir/internal/adminapi"
)

// There is no index of clients by id, which every connect would pay for. A page is one pass over the
// registry, which holds each shard only for its 256th of that.

// Clients returns a page of sessions.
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

// firstIDs returns the lowest n ids that match, in order.
func (b *Broker) firstIDs(q *adminapi.ClientQuery, n int) (ids []string) {
	var beyond string // unless empty, an id that is too high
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

type candidate struct {
	client       *client
	id, username string
	prefetched   byte
}

// candidates lists the shard's clients. Its loops bring their names into the cache: without a branch
// that depends on what is loaded, many misses are under way at once.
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

// inState reports whether the client has a session in a ClientQuery's state. It needs the shard's lock.
func (cl *client) inState(state string) bool {
	return !cl.ended && (state == "" || state == cl.state())
}
