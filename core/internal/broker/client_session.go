package broker

import "github.com/weirmq/weir/core/internal/store"

// The methods in this file end a session, or set the timer for that. They are for a client without a connection,
// and all but OnTimer need the shard's lock.

// goOffline starts the session's expiry, and returns the LSN of the change.
func (cl *client) goOffline(now instant) store.LSN {
	switch cl.expiry {
	case 0:
		return cl.endSession(now.wall, "the client let its session end with the connection")
	case neverExpires:
		cl.expiresAt = store.Never
	default:
		cl.expiresAt = now.wall.Plus(cl.expiry)
	}
	return cl.b.store.Append(cl.record())
}

// endSession is given the cause, for the record of a persistent session.
func (cl *client) endSession(now store.Time, why string) (lsn store.LSN) {
	if cl.ended {
		return 0
	}
	if cl.deleteOnClose {
		why = "an operator deleted the session"
	}
	if cl.queue != 0 {
		cl.mu.Lock()
		cl.recordSessionEnd(now, why)
		cl.mu.Unlock()
	}
	cl.b.groups.ReturnInflight(cl.shared())
	if cl.queue != 0 { // before its groups go, or a crash could keep the session and lose their messages
		lsn = cl.b.store.Append(store.DeleteQueue{Queue: cl.queue})
	}
	cl.endInMemory()
	return lsn
}

// endInMemory ends the session in memory.
func (cl *client) endInMemory() {
	cl.ended = true
	cl.b.counters.sessions.Add(-1)
	for sub := range cl.subs.all {
		cl.unsubscribe(sub)
	}
	cl.mu.Lock()
	cl.session.End()
	cl.mu.Unlock()
}

// runDueActions does what is due, then sets the timer for the rest or forgets the client.
func (cl *client) runDueActions(sh *shard, now instant) (lsn store.LSN) {
	if !cl.ended && cl.expiresAt <= now.wall {
		lsn = cl.endSession(now.wall, sessionExpired)
		if !cl.deleteOnClose {
			cl.b.counters.expired.Add(1)
		}
	}
	next := store.Never
	if w := cl.will; w != nil && w.DueAt != 0 {
		if w.DueAt > now.wall {
			next = w.DueAt
		} else {
			lsn = max(lsn, cl.publishWill(now, orderBarrier{}))
			if cl.will != nil && cl.willCheck().failed() {
				next = cl.willCheck().validUntil
			}
		}
	}
	if !cl.ended {
		next = min(next, cl.expiresAt)
	}
	keepUntil, gone := cl.advanceTransfer(sh, now)
	switch next = min(next, keepUntil); {
	case gone:
	case next != store.Never:
		cl.b.wheel.Set(cl, now.uptimeAt(next))
	case cl.ended && cl.will == nil:
		sh.remove(cl)
	}
	return lsn
}

// OnTimer implements wheel.Owner.
func (cl *client) OnTimer() {
	sh := cl.b.clients.lock(cl.id)
	defer sh.mu.Unlock()
	if sh.clients[cl.id] == cl && cl.conn == nil {
		sh.trackChange(cl.id, cl.runDueActions(sh, cl.b.now()), cl.b.store.Durable())
	}
}
