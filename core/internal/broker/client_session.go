package broker

import "github.com/weirmq/weir/core/internal/store"

// The methods in this file expire and end the session of a client that has no connection. All but OnTimer and
// takeTurn need the shard's lock.

// goOffline starts the Session Expiry Interval, or ends the session if the interval is 0. It returns the LSN of the
// change.
func (cl *client) goOffline(now instant) store.LSN {
	if cl.expiry == 0 {
		return cl.endSession(now.wall, "the client let its session end with the connection")
	}
	cl.startExpiry(now)
	cl.fitIDBlocks()
	return cl.b.store.Append(cl.record())
}

// startExpiry starts the Session Expiry Interval, in memory only.
func (cl *client) startExpiry(now instant) {
	cl.expiresAt = store.Never
	if cl.expiry != neverExpires {
		cl.expiresAt = now.wall.Plus(cl.expiry)
	}
}

// endSession ends the session in memory and in the store, and returns the LSN of the change. For a persistent session,
// why is recorded as the cause.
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
	// The session is deleted before it leaves its groups. In the other order, a crash could keep the session but lose
	// the groups' messages.
	if cl.queue != 0 {
		lsn = cl.b.store.Append(store.DeleteQueue{Queue: cl.queue})
	}
	cl.endInMemory()
	return lsn
}

// endInMemory removes the client's subscriptions and frees its session, but does not delete the stored session.
func (cl *client) endInMemory() {
	cl.ended = true
	cl.b.counters.sessions.Add(-1)
	cl.unsubscribeAll()
	cl.mu.Lock()
	cl.session.End()
	cl.endConsumer()
	cl.setIDBlocks(0)
	cl.CheckBacklog()
	cl.mu.Unlock()
}

// runDueActions expires the session and publishes the will, if they are due, and returns the LSN of those changes. It
// then sets the timer for the next deadline, or removes the client from the registry if neither a session nor a will is
// left.
func (cl *client) runDueActions(sh *shard, now instant) (lsn store.LSN) {
	if !cl.ended && cl.expiresAt <= now.wall {
		lsn = cl.endSession(now.wall, sessionExpired)
		if !cl.deleteOnClose {
			cl.b.counters.expired.Add(1)
		}
	}
	next := store.Never
	if w := cl.will; w != nil && w.DueAt != 0 && w.DueAt != willAwaitsTurn {
		if w.DueAt > now.wall {
			next = w.DueAt
		} else {
			lsn = max(lsn, cl.publishWill(now, orderBarrier{}))
			if check := cl.willCheck(); cl.will != nil && check != nil && check.failed() {
				next = check.validUntil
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
	if cl.b.pacer.Admit() {
		cl.takeTurn()
	} else {
		cl.b.pacer.Queue(cl.takeTurn)
	}
}

// takeTurn runs the client's due actions once the pacer allows that. It does nothing if the client has connected or has
// been replaced meanwhile.
func (cl *client) takeTurn() {
	sh := cl.b.clients.lock(cl.id)
	defer sh.mu.Unlock()
	if sh.clients[cl.id] != cl || cl.conn != nil {
		return
	}
	if cl.will != nil && cl.will.DueAt == willAwaitsTurn {
		cl.will.DueAt = willOverdue
	}
	sh.trackChange(cl.id, cl.runDueActions(sh, cl.b.now()), cl.b.store.Durable())
}
