package broker

import (
	"context"

	"github.com/weirmq/weir/core/mqtt"
)

// Kick ends a client's connection, as a failure would: its will is published, and a persistent
// session stays. It returns once the connection has let go of the session.
func (b *Broker) Kick(ctx context.Context, id string) error {
	return b.atHolder(ctx, question{Verb: kickClient, ID: id}, b.kickHere)
}

func (b *Broker) kickHere(ctx context.Context, id string) error {
	sh := b.clients.lock(id)
	cl := sh.clients[id]
	if cl == nil || cl.conn == nil {
		sh.mu.Unlock()
		return noSuch("connection", id)
	}
	gone := cl.kick()
	sh.mu.Unlock()
	return b.awaitSignal(ctx, gone)
}

// kick needs the shard's lock.
func (cl *client) kick() signal {
	gone := make(signal)
	cl.notifyOnClose(gone)
	cl.conn.evict(mqtt.AdministrativeAction)
	return gone
}

// DeleteSession ends a session, and its connection if it has one. A will that waits is published, as
// at any session's end. It returns once that is on disk.
func (b *Broker) DeleteSession(ctx context.Context, id string) error {
	return b.atHolder(ctx, question{Verb: deleteSession, ID: id}, b.deleteSessionHere)
}

func (b *Broker) deleteSessionHere(ctx context.Context, id string) error {
	sh := b.clients.lock(id)
	cl := sh.clients[id]
	if cl == nil || cl.ended {
		sh.mu.Unlock()
		return noSuch("session", id)
	}
	var gone signal
	cl.deleteOnClose = true
	if cl.conn != nil {
		gone = cl.kick()
	} else {
		cl.expire(sh, b.now())
	}
	sh.mu.Unlock()
	if gone != nil {
		if err := b.awaitSignal(ctx, gone); err != nil {
			return err
		}
	}
	return b.awaitDurable(ctx, b.store.Last())
}

// expire brings the end of an offline session forward. It needs the shard's lock.
func (cl *client) expire(sh *shard, now instant) {
	cl.b.wheel.Stop(cl)
	cl.expiresAt = now.wall
	if cl.will != nil && cl.will.DueAt > now.wall {
		cl.will.DueAt = now.wall
	}
	sh.trackChange(cl.id, cl.runDueActions(sh, now), cl.b.store.Durable())
}
