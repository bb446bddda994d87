package broker

import (
	"context"
	"errors"
	"time"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// In a cluster, the broker has in memory only the sessions whose ids its node holds, and its parts of
// the groups. Its node is the journal's committer. See package cluster.

// host implements cluster.Host.
type host struct{ *Broker }

func (h host) HandleRequest(question []byte) []byte { return h.answerNode(question) }

// startGrace is for how long after its start a node that has not joined yet keeps clients waiting, and
// does not refuse them.
const startGrace = 15 * time.Second

func (b *Broker) becomeNode(config cluster.Config, connect func() (cluster.Transport, error)) (err error) {
	b.suspended.Store(true)
	if config.Transport, err = connect(); err == nil {
		b.node, err = cluster.New(config, b.store, host{b})
	}
	return err
}

func (h host) Serve(stamp uint64) {
	h.retained.Lock()
	h.retained.SetSeq(stamp)
	h.retained.Unlock()
	h.suspended.Store(false)
	h.awaitingJoin.Close()
}

func (h host) Suspend() {
	h.suspended.Store(true)
	h.clients.eachShard(func(sh *shard) {
		for _, cl := range sh.clients {
			if cl.conn != nil {
				cl.conn.evict(mqtt.UseAnotherServer)
			}
		}
		for id := range sh.transfers {
			sh.endTransfer(id)
		}
	})
	h.closingConns.WakeAll()
	// An output may hold acknowledgements for a batch that is about to be abandoned.
	for h.counters.withSession.Load() > 0 {
		time.Sleep(5 * time.Millisecond)
	}
	h.clients.eachShard(func(sh *shard) {
		for _, cl := range sh.clients {
			cl.discard(sh)
		}
	})
	h.groups.EndAllPartitions()
}

const outOfCluster = "the node is not in touch with its cluster"

var errOutOfCluster = errors.New(outOfCluster)

// turnedAway deals with a CONNECT at a node that is not a member.
func (c *conn) turnedAway() bool {
	b := c.w.b
	if !b.suspended.Load() {
		return false
	}
	if b.awaitingJoin.Add(c.nc) {
		return true
	}
	if !b.suspended.Load() { // the lobby has closed for that reason
		return false
	}
	c.refuseConnect(incident.ConnectRefused, mqtt.ServerUnavailable, outOfCluster)
	return true
}

// gaveUp looks whether the client of a CONNECT that has waited, as during a failover, is still there. Its
// earlier attempts would otherwise each take the session, from it too, and publish a will.
func (c *conn) gaveUp() bool {
	if c.w.b.node == nil || !c.paused || c.client != nil || len(c.in.Bytes()) > 0 || c.w.now.uptime-c.lastInput < longWait {
		return false
	}
	c.nc.Resume()
	c.nc.ReadNow()
	if c.phase != connecting {
		return true
	}
	c.nc.Pause()
	return false
}

// longWait is short of any client's patience, and spares one that ends its output right after its CONNECT.
const longWait = 500 * time.Millisecond

// catchUp returns once the store has all that any node had acknowledged.
func (b *Broker) catchUp(ctx context.Context) error {
	switch {
	case b.node == nil || b.stopping.Load():
		return nil
	case b.suspended.Load():
		return errOutOfCluster
	}
	return b.awaitDurable(ctx, b.store.Append(cluster.Barrier{}))
}

// waitsForCluster is the part of mustWait that only a cluster has.
func (c *conn) waitsForCluster(next mqtt.Header) bool {
	if l := c.commits; l != nil && l.relayFull {
		l.relayFull = !c.w.b.node.CanRelay(c.nc)
		if l.relayFull {
			return true
		}
	}
	// A message finds its receivers only when it is applied. So a change of subscriptions waits for the client's earlier
	// ones, and for all that any node had acknowledged when it was sent; and its later ones wait for the change.
	switch {
	case next.Type == mqtt.PUBLISH:
		if l := c.ensureCommits(); !l.fenced {
			l.fenced = true
			c.w.b.node.Fence()
		}
		return !c.checkDurable(c.commits.subscribeLSN)
	case next.Type != mqtt.SUBSCRIBE && next.Type != mqtt.UNSUBSCRIBE:
		return false
	case c.ensureCommits().caughtUp:
		return !c.checkDurable(c.commits.barrier.all)
	}
	c.commits.caughtUp, c.commits.awaited = true, c.w.b.store.Append(cluster.Barrier{})
	return !c.checkDurable(c.commits.awaited)
}

// tendCluster runs once a second.
func (b *Broker) tendCluster(now instant) {
	if now.uptime >= startGrace {
		b.awaitingJoin.Close()
	}
	b.groups.TickPartitions()
}

func (h host) PartitionChanged(p cluster.Partition) { h.groups.SetPartition(p) }
func (h host) PartitionEnded(queue store.QueueID)   { h.groups.EndPartition(queue) }
