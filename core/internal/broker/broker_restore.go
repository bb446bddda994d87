package broker

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/wheel"
)

// restorer receives the groups, sessions and wills that store.Restore reads, and rebuilds them in memory.
type restorer struct{ *Broker }

// restore loads a single broker's state from the store, and starts the timers of its sessions and wills.
func (b *Broker) restore() error {
	if err := b.store.Restore(restorer{b}); err != nil {
		return err
	}
	b.groups.FinishRestore()
	// The timers start only when every session is restored, so that a will that is due reaches all its subscribers.
	const why = "the broker stopped without warning"
	now, changes := b.now(), 0
	b.clients.eachShard(func(sh *shard) {
		for _, cl := range sh.clients {
			if cl.resumingWrites(now) {
				changes++
				if changes > wheel.PacerBatch {
					cl.resumeTimersInTurn(now, why)
					continue
				}
			}
			cl.resumeTimers(sh, now, why)
		}
	})
	return nil
}

// resumeTimers starts the session expiry and the will delay of a client that was just read from the store, and returns
// the LSN of the changes. If the client is stored as connected, the time of its disconnection is unknown, so both
// intervals start now, and why is recorded as the cause. It needs the shard's lock.
func (cl *client) resumeTimers(sh *shard, now instant, why string) (lsn store.LSN) {
	if cl.storedAsConnected() {
		cl.noteDisconnect(now, why)
		lsn = cl.goOffline(now)
	}
	if cl.will != nil && cl.will.DueAt == 0 {
		lsn = max(lsn, cl.scheduleWill(now, cl.restoredWillDelay(now), orderBarrier{}))
	}
	return max(lsn, cl.runDueActions(sh, now))
}

// resumingWrites reports whether resumeTimers would append to the journal.
func (cl *client) resumingWrites(now instant) bool {
	return !cl.ended && cl.expiresAt <= now.wall || cl.will != nil && cl.will.DueAt <= now.wall
}

// resumeTimersInTurn is like resumeTimers, but it only sets the deadlines in memory, where a CONNECT needs them. The
// pacer stores them and acts on them later. If the broker stops before that, the intervals start again at the next start.
func (cl *client) resumeTimersInTurn(now instant, why string) {
	wasConnected := cl.storedAsConnected()
	if wasConnected {
		cl.noteDisconnect(now, why)
		if cl.expiry == 0 {
			cl.goOffline(now)
		} else {
			cl.startExpiry(now)
		}
	}
	var delayed *store.Will
	if w := cl.will; w != nil && w.DueAt == 0 {
		w.DueAt = willAwaitsTurn
		if delay := cl.restoredWillDelay(now); delay > 0 {
			w.DueAt, delayed = now.wall.Plus(delay), w
		}
	}
	cl.b.pacer.Queue(func() {
		cl.storeDeadlines(wasConnected, delayed)
		cl.takeTurn()
	})
}

// storeDeadlines stores the deadlines that resumeTimersInTurn has set: that of the session if session is set, and that
// of will unless it is nil. It skips a session that has ended and a will that is gone. It takes the shard's lock.
func (cl *client) storeDeadlines(session bool, will *store.Will) {
	sh := cl.b.clients.lock(cl.id)
	defer sh.mu.Unlock()
	if session && !cl.ended && cl.conn == nil {
		cl.b.store.Append(cl.record())
	}
	if will != nil && cl.will == will {
		cl.b.store.Append(*will)
	}
}

func (cl *client) storedAsConnected() bool { return !cl.ended && cl.expiresAt == 0 }

func (cl *client) noteDisconnect(now instant, why string) {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	cl.ensureDiagnostics().lastDisconnect = disconnectInfo{now.wall, why}
}

// restoredWillDelay returns the seconds until a restored will is due: its delay, or less if its session expires sooner.
func (cl *client) restoredWillDelay(now instant) uint32 {
	if cl.ended {
		return cl.will.Delay
	}
	return min(cl.will.Delay, uint32(min(max(cl.expiresAt-now.wall, 0)/1000, neverExpires)))
}

func (r restorer) RestoreGroup(stored store.Group, at store.Position) { r.groups.Restore(stored, at) }

func (r restorer) RestoreSession(stored *store.StoredSession) {
	sh := r.clients.lock(stored.ClientID)
	defer sh.mu.Unlock()
	r.restoreSession(sh, stored)
}

// restoreSession adds an offline client for a stored session. It needs the shard's lock.
func (b *Broker) restoreSession(sh *shard, stored *store.StoredSession) {
	cl := b.newClient(sh, stored.ClientID, stored.Queue)
	cl.username, cl.expiry, cl.expiresAt, cl.inflightLimit = stored.Username, stored.Expiry, stored.ExpiresAt, stored.Window
	cl.hookProfile.Store(stored.Profile)
	cl.weighRestored()
	if stored.DisconnectedAt != 0 {
		cl.ensureDiagnostics().lastDisconnect = disconnectInfo{stored.DisconnectedAt, stored.DisconnectCause}
	}
	env := &b.env
	if stored.Consumer != nil {
		cl.embedded, env = true, cl.setConsumerRecord(*stored.Consumer)
	}
	cl.session.Restore(env, cl, stored)
	cl.fitIDBlocks()
	cl.CheckBacklog()
	for _, sub := range stored.Subscriptions {
		cl.subscribe(sub)
	}
	cl.trackGroupInflight(stored.Inflight)
	if stored.Consumer != nil { // this comes last, since it lets other goroutines reach the client
		b.consumers.setOwned(cl.id, cl)
	}
}

func (r restorer) RestoreWill(w store.Will) {
	sh := r.clients.lock(w.ClientID)
	defer sh.mu.Unlock()
	r.restoreWill(sh, w)
}

// restoreWill gives a stored will to its client. The will of a clean session has no stored session, so it gets a client
// whose session has ended. It needs the shard's lock.
func (b *Broker) restoreWill(sh *shard, w store.Will) {
	cl := sh.clients[w.ClientID]
	if cl == nil {
		cl = b.newClient(sh, w.ClientID, 0)
		cl.username = w.Username
		cl.endSession(0, "")
	}
	cl.will = &w
	cl.weighRestored()
}
