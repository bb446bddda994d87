package broker

import (
	"fmt"
	"slices"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/asynclog"
)

// clientDiagnostics is what has gone wrong under one client id, for an operator who asks. It
// passes from session to session. Its client's mutex guards it, or else the shard's.
type clientDiagnostics struct {
	lastDisconnect              disconnectInfo
	lastRefusal, lastSessionEnd *disconnectInfo
	drops                       *dropCounts
}

type dropCounts struct {
	counts [session.Drops]int64
	mute   incident.Mute
}

type disconnectInfo struct {
	at    store.Time
	cause string
}

func newDisconnectInfo(at store.Time, cause string) disconnectInfo {
	const maxCause = 512
	if len(cause) > maxCause {
		cause = asynclog.Cut(cause, maxCause)
	}
	return disconnectInfo{at, cause}
}

func (cl *client) ensureDiagnostics() *clientDiagnostics {
	if cl.diagnostics == nil {
		cl.diagnostics = new(clientDiagnostics)
	}
	return cl.diagnostics
}

func (p *clientDiagnostics) count(why session.Drop, n int64) {
	if p.drops == nil {
		p.drops = new(dropCounts)
	}
	p.drops.counts[why] += n
}

// recordSessionEnd accounts for a session that is about to end, and for the messages that go with it. It needs
// the shard's lock and the client's.
func (cl *client) recordSessionEnd(now store.Time, why string) {
	h := cl.session.Counts()
	lost, r := h.Queued, cl.b.reporter
	if cl.queue != 0 {
		lost += h.Inflight
		cl.ensureDiagnostics().lastSessionEnd = &disconnectInfo{now, why}
	}
	if lost > 0 {
		why = fmt.Sprintf("%s; messages discarded: %d", why, lost)
		cl.ensureDiagnostics().count(session.Discarded, lost)
		r.Add(incident.SessionDiscarded, lost-1)
		r.Report(incident.SessionDiscarded, why, incident.Text("client", cl.id))
	}
	if cl.b.tracing() {
		cl.traceSessionEnd(why, lost > 0)
	}
}

// goneClient is the past of an id that has no client.
type goneClient struct {
	id          string
	diagnostics *clientDiagnostics
}

const (
	// maxGone is for each shard, which makes 16,384 in all.
	maxGone   = 64
	maxGoneID = 256
)

func (s *shard) findGone(id string) int {
	return slices.IndexFunc(s.gone, func(g goneClient) bool { return g.id == id })
}

// takeDiagnostics removes the past of an id from wherever it is, and returns it, or nil.
func (s *shard) takeDiagnostics(id string) (p *clientDiagnostics) {
	if cl := s.clients[id]; cl != nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		p, cl.diagnostics = cl.diagnostics, nil
	} else if i := s.findGone(id); i >= 0 {
		p = s.gone[i].diagnostics
		s.gone = slices.Delete(s.gone, i, i+1)
	}
	return p
}

func (s *shard) keepDiagnostics(id string, p *clientDiagnostics) {
	if p == nil || len(id) > maxGoneID {
		return
	}
	if len(s.gone) == maxGone {
		s.gone = slices.Delete(s.gone, 0, 1)
	}
	s.gone = append(s.gone, goneClient{id, p})
}

// remove removes a client that has neither a session nor a will.
func (s *shard) remove(cl *client) {
	s.keepDiagnostics(cl.id, s.takeDiagnostics(cl.id))
	delete(s.clients, cl.id)
	cl.b.owner.release(s, cl.id)
}

// recordRefusal remembers why a CONNECT got no session.
func (b *Broker) recordRefusal(id string, d disconnectInfo) {
	sh := b.clients.lock(id)
	defer sh.mu.Unlock()
	if cl := sh.clients[id]; cl != nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		cl.ensureDiagnostics().lastRefusal = &d
		return
	}
	p := sh.takeDiagnostics(id)
	if p == nil {
		p = new(clientDiagnostics)
	}
	p.lastRefusal = &d
	sh.keepDiagnostics(id, p)
}
