package broker

import (
	"time"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// host implements cluster.Host, through which the node calls the broker. The methods that deliver messages are in
// cluster_deliver.go.
type host struct{ *Broker }

func (h host) Serve(retainSeq uint64) {
	h.retained.Lock()
	h.retained.SetSeq(retainSeq)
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
	// All sockets must be closed first, since an output may hold acknowledgements for a batch that will be abandoned.
	for h.counters.withSession.Load() > 0 {
		time.Sleep(5 * time.Millisecond)
	}
	h.clients.eachShard(func(sh *shard) {
		for _, cl := range sh.clients {
			cl.unload(sh)
		}
	})
	h.groups.EndAllPartitions()
}

func (h host) Acquired(id string, session *store.StoredSession, will *store.Will) {
	sh := h.clients.lock(id)
	defer sh.mu.Unlock()
	if session != nil {
		h.restoreSession(sh, session)
	}
	if will != nil {
		h.restoreWill(sh, *will)
	}
	if sh.clients[id] == nil { // a client whose session has ended marks the id as this node's
		h.newClient(sh, id, 0).endSession(0, "")
	}
	cl, now := sh.clients[id], h.now()
	if t := sh.transfers[id]; t != nil {
		t.keepUntil = now.wall.Plus(1)
		t.wake()
	}
	// The end of a session ends its will's delay [MQTT-3.1.2-8]. Unlike those of a single broker that has restarted,
	// the subscribers are still connected, so they need no time to come back.
	if cl.will != nil && (cl.ended || cl.expiry == 0) {
		cl.will.Delay = 0
	}
	sh.trackChange(id, cl.resumeTimers(sh, now, "its node left the cluster"), h.store.Durable())
}

func (h host) ReleaseRequested(id string) {
	sh := h.clients.lock(id)
	defer sh.mu.Unlock()
	cl := sh.clients[id]
	if cl == nil { // the Release is in the journal already
		return
	}
	sh.ensureTransfer(id).wanted = true
	if cl.conn != nil {
		cl.conn.evict(mqtt.SessionTakenOver)
	} else {
		cl.runDueActions(sh, h.now())
	}
}

func (h host) PartitionChanged(p cluster.Partition) { h.groups.SetPartition(p) }
func (h host) PartitionEnded(queue store.QueueID)   { h.groups.EndPartition(queue) }

func (h host) HandleRequest(request []byte) []byte { return h.ClientAdmin().HandleRequest(request) }
