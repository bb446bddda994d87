package broker

import (
	"context"
	"slices"
	"strings"

	"github.com/weirmq/weir/core/internal/adminwork"
	"github.com/weirmq/weir/internal/adminapi"
)

// The broker keeps no sorted index of client ids, because updating it would slow down every CONNECT. Instead, each
// page of a listing takes one pass over the whole registry. The pass locks one of the 256 shards at a time.

// shardsPerStep is how many shards a listing searches in one step of admin work. Other requests get their turns in between.
const shardsPerStep = 16

// Clients returns a page of this node's sessions, in the order of their client ids. It fails only if ctx ends.
func (b *Broker) Clients(ctx context.Context, q adminapi.ClientQuery) (page adminapi.ClientPage, err error) {
	search := idSearch{query: &q, n: q.Limit + 1}
	for first := 0; first < len(b.clients.shards); first += shardsPerStep {
		if err := adminwork.Do(ctx, func() error {
			for i := range shardsPerStep {
				search.add(&b.clients.shards[first+i])
			}
			return nil
		}); err != nil {
			return page, err
		}
	}
	err = adminwork.Do(ctx, func() error {
		page = b.clientPage(&q, search.result())
		return nil
	})
	return page, err
}

// clientPage describes the sessions with the given ids. An id beyond the query's limit means that there is a next page.
func (b *Broker) clientPage(q *adminapi.ClientQuery, ids []string) adminapi.ClientPage {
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

// idSearch finds the lowest n client ids that match a query.
type idSearch struct {
	query      *adminapi.ClientQuery
	n          int
	ids        []string
	beyond     string // unless it is empty, ids from this one on cannot be among the lowest n
	candidates []candidate
}

// add searches one more shard.
func (s *idSearch) add(sh *shard) {
	q := s.query
	sh.mu.Lock()
	s.candidates = sh.candidates(s.candidates[:0], q.Search != "")
	for _, c := range s.candidates {
		if (s.beyond == "" || c.id < s.beyond) && c.id > q.After &&
			(strings.Contains(c.id, q.Search) || strings.Contains(c.username, q.Search)) && c.client.inState(q.State) {
			s.ids = append(s.ids, c.id)
		}
	}
	sh.mu.Unlock()
	if len(s.ids) > 2*s.n {
		slices.Sort(s.ids)
		s.ids, s.beyond = s.ids[:s.n], s.ids[s.n]
	}
}

// result returns the ids in order.
func (s *idSearch) result() []string {
	slices.Sort(s.ids)
	return s.ids[:min(s.n, len(s.ids))]
}

// candidate is a client that an idSearch compares with the query.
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
