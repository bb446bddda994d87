package broker

import (
	"github.com/weirmq/weir/core/internal/store"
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
	now := b.now()
	b.clients.eachShard(func(sh *shard) {
		for _, cl := range sh.clients {
			cl.resumeTimers(sh, now, "the broker stopped without warning")
		}
	})
	return nil
}

// resumeTimers starts the session expiry and the will delay of a client that was just read from the store, and returns
// the LSN of the changes. If the client is stored as connected, the time of its disconnection is unknown, so both
// intervals start now, and why is recorded as the cause. It needs the shard's lock.
func (cl *client) resumeTimers(sh *shard, now instant, why string) (lsn store.LSN) {
	if !cl.ended && cl.expiresAt == 0 {
		cl.mu.Lock()
		cl.ensureDiagnostics().lastDisconnect = disconnectInfo{now.wall, why}
		cl.mu.Unlock()
		lsn = cl.goOffline(now)
	}
	if w := cl.will; w != nil && w.DueAt == 0 {
		delay := w.Delay
		if !cl.ended {
			delay = min(delay, uint32(min(max(cl.expiresAt-now.wall, 0)/1000, neverExpires)))
		}
		lsn = max(lsn, cl.scheduleWill(now, delay, orderBarrier{}))
	}
	return max(lsn, cl.runDueActions(sh, now))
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
	if stored.DisconnectedAt != 0 {
		cl.ensureDiagnostics().lastDisconnect = disconnectInfo{stored.DisconnectedAt, stored.DisconnectCause}
	}
	cl.session.Restore(&b.env, cl, stored)
	cl.CheckBacklog()
	for _, sub := range stored.Subscriptions {
		cl.subscribe(sub)
	}
	cl.trackGroupInflight(stored.Inflight)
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
}
