package broker

import (
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// restorer rebuilds the broker's memory from the store.
type restorer struct{ *Broker }

func (b *Broker) restore() error {
	if err := b.store.Restore(restorer{b}); err != nil {
		return err
	}
	b.dropEmptyGroups()
	// Every session is back by now, so wills reach them. When a client that was still
	// connected went away is unknown: its intervals start here.
	now := b.now()
	for i := range b.clients.shards {
		sh := &b.clients.shards[i]
		sh.mu.Lock()
		for _, cl := range sh.clients {
			cl.resumeTimers(sh, now)
		}
		sh.mu.Unlock()
	}
	return nil
}

func (cl *client) resumeTimers(sh *shard, now instant) {
	if !cl.ended && cl.expiresAt == 0 {
		cl.mu.Lock()
		cl.needPast().left = departure{now.wall, "the broker stopped without warning"}
		cl.mu.Unlock()
		cl.goOffline(now)
	}
	if w := cl.will; w != nil && w.DueAt == 0 {
		delay := w.Delay
		if !cl.ended {
			delay = min(delay, uint32(min(max(cl.expiresAt-now.wall, 0)/1000, neverExpires)))
		}
		cl.scheduleWill(now, delay, trail{})
	}
	cl.settle(sh, now)
}

func (r restorer) RestoreGroup(stored store.Group, at store.Position) {
	g := r.newGroup(stored.Filter)
	g.backlog, g.stored = session.NewBacklog(stored.Queue, at), at.Entries
	r.groups.byQueue[stored.Queue] = g
	g.account()
}

func (r restorer) RestoreSession(stored *store.StoredSession) {
	sh := r.clients.lock(stored.ClientID)
	defer sh.mu.Unlock()
	cl := r.newClient(sh, stored.ClientID, stored.Queue)
	cl.username, cl.expiry, cl.expiresAt, cl.window = stored.Username, stored.Expiry, stored.ExpiresAt, stored.Window
	if cl.who.Store(stored.Profile); stored.LeftAt != 0 {
		cl.needPast().left = departure{stored.LeftAt, stored.LeftFor}
	}
	cl.session.Restore(&r.env, cl, stored)
	cl.checkBacklog()
	for _, sub := range stored.Subscriptions {
		cl.subscribe(sub)
	}
	cl.hold(stored.Flight)
}

func (r restorer) RestoreWill(w store.Will) {
	sh := r.clients.lock(w.ClientID)
	defer sh.mu.Unlock()
	cl := sh.clients[w.ClientID]
	if cl == nil {
		cl = r.newClient(sh, w.ClientID, 0)
		cl.username = w.Username
		cl.endSession(0, "")
	}
	cl.will = &w
}
