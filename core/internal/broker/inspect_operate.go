package broker

import (
	"context"
	"io"
	"strings"

	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

// ClientAdmin returns the service with which operators list, inspect, kick and delete clients. In a cluster it covers
// all nodes.
func (b *Broker) ClientAdmin() clientadmin.Service {
	return clientadmin.Service{Local: b, Peers: b.replication}
}

// KickLocal implements clientadmin.Local.
func (b *Broker) KickLocal(ctx context.Context, id string) error {
	sh := b.clients.lock(id)
	cl := sh.clients[id]
	if cl == nil || cl.conn == nil {
		sh.mu.Unlock()
		return clientadmin.NotFound("connection", id)
	}
	gone := cl.kick()
	sh.mu.Unlock()
	return b.store.Await(ctx, gone)
}

// kick evicts the client's connection, and returns a signal that is woken when the connection has ended. It needs the
// shard's lock.
func (cl *client) kick() store.Signal {
	gone := make(store.Signal)
	cl.notifyOnClose(gone)
	cl.conn.evict(mqtt.AdministrativeAction)
	return gone
}

// DeleteLocalSession implements clientadmin.Local.
func (b *Broker) DeleteLocalSession(ctx context.Context, id string) error {
	if name, ok := strings.CutPrefix(id, adminapi.ConnectorPrefix); ok && b.consumerClient(name) != nil {
		return clientadmin.Conflict(`this session belongs to the connector %q; to delete both, use "weir connectors delete %[1]s" or the dashboard's Connectors page`, name)
	}
	return b.deleteSession(ctx, id)
}

func (b *Broker) deleteSession(ctx context.Context, id string) error {
	sh := b.clients.lock(id)
	cl := sh.clients[id]
	if cl == nil || cl.ended {
		sh.mu.Unlock()
		return clientadmin.NotFound("session", id)
	}
	var gone store.Signal
	cl.deleteOnClose = true
	if cl.conn != nil {
		gone = cl.kick()
	} else {
		cl.expire(sh, b.now())
	}
	sh.mu.Unlock()
	if gone != nil {
		if err := b.store.Await(ctx, gone); err != nil {
			return err
		}
	}
	return b.awaitDurable(ctx, b.store.Last())
}

// expire ends an offline session now, and makes its will due. It needs the shard's lock.
func (cl *client) expire(sh *shard, now instant) {
	cl.b.wheel.Stop(cl)
	cl.expiresAt = now.wall
	if cl.will != nil && cl.will.DueAt > now.wall {
		cl.will.DueAt = now.wall
	}
	sh.trackChange(cl.id, cl.runDueActions(sh, now), cl.b.store.Durable())
}

// Backup writes an archive of the store to w. It may be called at any time. If the broker is closed meanwhile, Backup
// returns store.ErrClosed, and Close does not wait for a blocked write to w.
func (b *Broker) Backup(ctx context.Context, w io.Writer) error {
	if err := b.replication.CatchUp(ctx); err != nil {
		return err
	}
	return b.store.Backup(ctx, w)
}
