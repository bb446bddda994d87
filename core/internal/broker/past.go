package broker

import (
	"fmt"
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/asynclog"
)

// past is what has gone wrong under one client id, for an operator who asks. It
// passes from session to session. Its client's mutex guards it, or else the shard's.
type past struct {
	left           departure
	refused, ended *departure
	drops          *dropCounts
}

type dropCounts struct {
	counts [session.Drops]int64
	quiet  quiet
}

type departure struct {
	at    store.Time
	cause string
}

func newDeparture(at store.Time, cause string) departure {
	const maxCause = 512
	if len(cause) > maxCause {
		cause = asynclog.Cut(cause, maxCause)
	}
	return departure{at, cause}
}

func (cl *client) needPast() *past {
	if cl.past == nil {
		cl.past = new(past)
	}
	return cl.past
}

func (p *past) count(why session.Drop, n int64) {
	if p.drops == nil {
		p.drops = new(dropCounts)
	}
	p.drops.counts[why] += n
}

// noteEnd accounts for a session that is about to end, and for the messages that go with it. It needs
// the shard's lock and the client's.
func (cl *client) noteEnd(now store.Time, why string) {
	h := cl.session.Counts()
	lost, r := h.Queued, cl.b.reporter
	if cl.queue != 0 {
		lost += h.Inflight
		cl.needPast().ended = &departure{now, why}
	}
	if lost > 0 {
		why = fmt.Sprintf("%s; messages discarded: %d", why, lost)
		cl.needPast().count(session.Discarded, lost)
		r.kinds[sessionDiscarded].count.Add(lost - 1)
		r.report(sessionDiscarded, why, text("client", cl.id))
	}
	if cl.b.tracing() {
		cl.traceSessionEnd(why, lost > 0)
	}
}

// goneClient is the past of an id that has no client.
type goneClient struct {
	id   string
	past *past
}

const (
	// maxGone is for each shard, which makes 16,384 in all.
	maxGone   = 64
	maxGoneID = 256
)

func (s *shard) findGone(id string) int {
	return slices.IndexFunc(s.gone, func(g goneClient) bool { return g.id == id })
}

// takePast removes the past of an id from wherever it is, and returns it, or nil.
func (s *shard) takePast(id string) (p *past) {
	if cl := s.clients[id]; cl != nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		p, cl.past = cl.past, nil
	} else if i := s.findGone(id); i >= 0 {
		p = s.gone[i].past
		s.gone = slices.Delete(s.gone, i, i+1)
	}
	return p
}

func (s *shard) keepPast(id string, p *past) {
	if p == nil || len(id) > maxGoneID {
		return
	}
	if len(s.gone) == maxGone {
		s.gone = slices.Delete(s.gone, 0, 1)
	}
	s.gone = append(s.gone, goneClient{id, p})
}

// forget removes a client that has neither a session nor a will.
func (s *shard) forget(cl *client) {
	s.keepPast(cl.id, s.takePast(cl.id))
	if delete(s.clients, cl.id); cl.b.node != nil {
		cl.b.releaseID(s, cl.id)
	}
}

// noteRefusal remembers why a CONNECT got no session.
func (b *Broker) noteRefusal(id string, d departure) {
	sh := b.clients.lock(id)
	defer sh.mu.Unlock()
	if cl := sh.clients[id]; cl != nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		cl.needPast().refused = &d
		return
	}
	p := sh.takePast(id)
	if p == nil {
		p = new(past)
	}
	p.refused = &d
	sh.keepPast(id, p)
}
