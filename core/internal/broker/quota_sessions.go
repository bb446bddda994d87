package broker

import (
	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/internal/store"
)

// A client is weighed at each CONNECT, and keeps that weight until it leaves the registry. A will that is published or
// discarded therefore keeps its room, and the same CONNECT can resume the session even if the budget is used up.
//
// Two kinds of small CONNECT are admitted beyond the budget, so that the clients that have used it up do not lock out the
// others. The limit on connections bounds the clean sessions, and the sessions that exist bound the resumed ones.
const (
	// smallCleanSession is the most bytes of client id, user name and will in a clean session that needs no room.
	smallCleanSession = 4 << 10
	// smallResume is the most bytes of will and changed user name that a persistent session may add without room.
	smallResume = 512
	// maxWaitingWills is how many wills of ended sessions may wait to be published before a clean session with a will needs
	// room. Those wills have outlived their connections, so the limit on connections does not bound them.
	maxWaitingWills = 1024
)

func (p *pendingConnect) weight() int64 {
	return quota.Session(p.id, p.username, p.profile) + quota.Will(p.will)
}

// fitsSessionBudget reports whether Limits.SessionBudget admits the CONNECT. old and stored are what this node and its
// cluster have for the client id; old may be nil. It needs the shard's lock.
func (c *conn) fitsSessionBudget(old *client, stored storedSession, resumes bool) bool {
	b, pending := c.w.b, c.connect
	if b.limits.SessionBudget == 0 || c.w.embedded || pending.evicted != nil { // a CONNECT that evicts has been admitted
		return true
	}
	persistent, chosen := resumes || pending.expiry > 0, 0
	if pending.will != nil {
		chosen = pending.will.Message.Size()
	}
	// A persistent session cannot take over the room of a clean one, which may have been admitted beyond the budget.
	if old != nil && (!persistent || old.hasLiveSession(c.w.now)) {
		stored = storedSession{exists: true, username: old.username, weight: max(stored.weight, int64(old.weight))}
	}
	growth := pending.weight() - stored.weight
	switch {
	case growth <= 0:
		return true
	case !persistent:
		waitingWills := b.quotas.clients.Load() - b.counters.sessions.Load()
		if chosen+len(pending.id)+len(pending.username) <= smallCleanSession && (pending.will == nil || waitingWills < maxWaitingWills) {
			return true
		}
	case stored.exists:
		if pending.username != stored.username {
			chosen += len(pending.username)
		}
		if chosen <= smallResume {
			return true
		}
	}
	if persistent && b.node != nil {
		growth = quota.Replicated(growth)
	}
	return b.sessionsWeight()+growth <= b.limits.SessionBudget
}

// setWeight sets the client's part of Limits.SessionBudget. It needs the shard's lock.
func (cl *client) setWeight(weight int64) {
	if !cl.inDirectory() {
		cl.b.quotas.sessions.local.Add(weight - int64(cl.weight))
	}
	cl.weight = uint32(weight)
}

// weighRestored sets the weight of a client that has been read from the store. It needs the shard's lock.
func (cl *client) weighRestored() {
	cl.setWeight(quota.Session(cl.id, cl.username, cl.hookProfile.Load()) + quota.Will(cl.will))
}

// weighConnected sets the weight of a client that has just taken its session, whose records are in the journal at lsn. It
// needs the shard's lock.
func (cl *client) weighConnected(pending *pendingConnect, lsn store.LSN) {
	weight := pending.weight()
	if cl.inDirectory() {
		cl.b.quotas.sessions.addUncommitted(lsn, weight-int64(cl.weight))
	}
	cl.setWeight(weight)
}

// unregistered frees the weight of a client that has left the registry. It needs the shard's lock.
func (cl *client) unregistered() {
	cl.setWeight(0)
	cl.b.quotas.clients.Add(-1)
}
