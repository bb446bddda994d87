package broker

import (
	"fmt"
	"slices"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/asynclog"
)

// clientDiagnostics records the disconnections, refusals and dropped messages of one client id, so that an operator can
// look them up. A new session under the id inherits them. The client's mutex guards them, or the shard's lock while the
// id has no client.
type clientDiagnostics struct {
	lastDisconnect              disconnectInfo
	lastRefusal, lastSessionEnd *disconnectInfo
	drops                       *dropCounts
}

// dropCounts counts a client's dropped messages by cause. mute limits how often the drops are logged.
type dropCounts struct {
	counts [session.Drops]int64
	mute   incident.Mute
}

// disconnectInfo says when and why a connection ended, a CONNECT was refused, or a session ended.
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

// ensureDiagnostics returns the client's diagnostics, and allocates them at the first use. It needs the client's mutex.
func (cl *client) ensureDiagnostics() *clientDiagnostics {
	if cl.diagnostics == nil {
		cl.diagnostics = new(clientDiagnostics)
	}
	return cl.diagnostics
}

func (diag *clientDiagnostics) count(why session.Drop, n int64) {
	if diag.drops == nil {
		diag.drops = new(dropCounts)
	}
	diag.drops.counts[why] += n
}

// recordSessionEnd records why a session is about to end, and reports the messages that are discarded with it. It needs
// the shard's lock and the client's mutex.
func (cl *client) recordSessionEnd(now store.Time, why string) {
	counts := cl.session.Counts()
	lost, reporter := counts.Queued, cl.b.reporter
	if cl.queue != 0 {
		lost += counts.Inflight
		cl.ensureDiagnostics().lastSessionEnd = &disconnectInfo{now, why}
	}
	if lost > 0 {
		why = fmt.Sprintf("%s; messages discarded: %d", why, lost)
		cl.ensureDiagnostics().count(session.Discarded, lost)
		reporter.Add(incident.SessionDiscarded, lost-1)
		reporter.Report(incident.SessionDiscarded, why, incident.Text("client", cl.id))
	}
	if cl.b.tracing() {
		cl.traceSessionEnd(why, lost > 0)
	}
}

// goneClient keeps the diagnostics of a client id that is no longer in the registry, or whose CONNECT was refused.
type goneClient struct {
	id          string
	diagnostics *clientDiagnostics
	text        int // the bytes of the id and the causes
}

const (
	// maxGone is how many goneClients a shard keeps. All shards together keep 16,384.
	maxGone = 64
	// maxGoneID is the length of the longest client id for which a goneClient is kept.
	maxGoneID = 256
	// maxGoneText is the most bytes of client ids and causes in a shard's goneClients. All shards together keep 4 MiB.
	maxGoneText = 16 << 10
)

// findGone returns the index of a client id in s.gone, or -1. Like the other methods of shard, it needs the shard's
// lock.
func (s *shard) findGone(id string) int {
	return slices.IndexFunc(s.gone, func(g goneClient) bool { return g.id == id })
}

// takeDiagnostics removes the diagnostics of a client id from its client or from s.gone, and returns them. It returns
// nil if there are none.
func (s *shard) takeDiagnostics(id string) (d *clientDiagnostics) {
	if cl := s.clients[id]; cl != nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		d, cl.diagnostics = cl.diagnostics, nil
	} else if i := s.findGone(id); i >= 0 {
		d = s.gone[i].diagnostics
		s.gone = slices.Delete(s.gone, i, i+1)
	}
	return d
}

// keepDiagnostics adds diagnostics to s.gone. If the list is full, its oldest entries are dropped.
func (s *shard) keepDiagnostics(id string, d *clientDiagnostics) {
	if d == nil || len(id) > maxGoneID {
		return
	}
	text := len(id) + len(d.lastDisconnect.cause)
	if d.lastRefusal != nil {
		text += len(d.lastRefusal.cause)
	}
	first, room := len(s.gone), maxGoneText-text // first is the oldest entry to keep
	for first > 0 && len(s.gone)-first < maxGone-1 && s.gone[first-1].text <= room {
		first--
		room -= s.gone[first].text
	}
	s.gone = append(slices.Delete(s.gone, 0, first), goneClient{id, d, text})
}

// remove takes a client that has neither a session nor a will out of the registry, and keeps its diagnostics.
func (s *shard) remove(cl *client) {
	s.keepDiagnostics(cl.id, s.takeDiagnostics(cl.id))
	delete(s.clients, cl.id)
	cl.unregistered()
	cl.b.owner.release(s, cl.id)
}

// recordRefusal records why a CONNECT got no session. It takes the shard's lock.
func (b *Broker) recordRefusal(id string, refusal disconnectInfo) {
	sh := b.clients.lock(id)
	defer sh.mu.Unlock()
	if cl := sh.clients[id]; cl != nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		cl.ensureDiagnostics().lastRefusal = &refusal
		return
	}
	d := sh.takeDiagnostics(id)
	if d == nil {
		d = new(clientDiagnostics)
	}
	d.lastRefusal = &refusal
	sh.keepDiagnostics(id, d)
}
