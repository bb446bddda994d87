package broker

import (
	"cmp"
	"iter"
	"slices"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

func (b *Broker) deliverToPartition(queue store.QueueID, m *store.Message, tried []uint32, now store.Time) {
	if g := b.groups.ByQueue(queue); g != nil {
		g.DeliverAtMostOnce(m, tried, now)
	}
}

func (h host) Relayed(messages iter.Seq2[*store.Message, store.QueueID]) {
	r, _ := h.routers.Get().(*router)
	defer h.routers.Put(r)
	now := h.now().wall
	for m, partition := range messages {
		if partition != 0 {
			h.deliverToPartition(partition, m, nil, now)
		} else {
			h.route(r, m, &origin{nodeLocal: true, inPlace: true}, now)
		}
	}
	r.endBatch(now)
}

func (h host) Deliver(d *cluster.Delivery) {
	now := d.At.AfterCommit(h.now().wall)
	if d.Published {
		h.deliverLive(d, now)
	}
	for _, queue := range d.Partitions {
		h.deliverToPartition(queue, d.Message, d.Tried, now)
	}
	for _, to := range d.Stored {
		e := store.Entry{Message: d.Message, DeliveryOptions: to.DeliveryOptions, Ref: to.Ref}
		if to.ClientID == "" {
			switch g := h.groups.ByQueue(to.Queue); {
			case g == nil:
			case d.Message == nil:
				g.Returned([]store.Ref{to.Ref}, d.ExpiresFrom)
			default:
				g.Enqueued(e, now)
			}
			continue
		}
		h.withClient(to, func(cl *client) { cl.enqueuedInCluster(e, now) })
	}
	for _, to := range d.Denied {
		h.withClient(to, func(cl *client) {
			cl.mu.Lock()
			defer cl.mu.Unlock()
			cl.Dropped(session.Denied, d.Message)
			if h.tracing() {
				h.traces.DeniedEarlier(cl.id, d.Message.Topic, "the plugins at the node where it was published have denied it")
			}
		})
	}
}

// enqueuedInCluster gives the session a stored message, or deletes the message at once if the receive hooks deny it. The
// publisher's node cannot always ask them; see clusterAdmitter.denies.
func (cl *client) enqueuedInCluster(e store.Entry, now store.Time) {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if cl.AuthorizeReceive(e.Message, true) == session.ReceiveDenied {
		cl.session.EnqueuedDenied(e)
	} else {
		cl.session.Enqueued(e, now)
	}
	cl.CheckBacklog()
}

// withClient calls f with the shard's lock held, if the session is in memory. A session that the node has inherited
// may not be yet. It will read its queue from the store.
func (h host) withClient(to cluster.Stored, f func(*client)) {
	sh := h.clients.lock(to.ClientID)
	defer sh.mu.Unlock()
	if cl := sh.clients[to.ClientID]; cl != nil && cl.queue == to.Queue {
		f(cl)
	}
}

func sortByQueue(list []cluster.Stored) {
	slices.SortFunc(list, func(a, b cluster.Stored) int { return cmp.Compare(a.Queue, b.Queue) })
}

func hasQueue(sorted []cluster.Stored, queue store.QueueID) bool {
	_, found := slices.BinarySearchFunc(sorted, queue, func(s cluster.Stored, q store.QueueID) int { return cmp.Compare(s.Queue, q) })
	return found
}

// deliverLive delivers a message to the subscribers at this node that do not store it: clean sessions, and
// persistent sessions at QoS 0.
func (h host) deliverLive(d *cluster.Delivery, now store.Time) {
	r, _ := h.routers.Get().(*router)
	defer h.routers.Put(r)
	defer r.Reset()
	if d.RetainSeq != 0 {
		h.retained.Lock()
		defer h.retained.Unlock()
		h.retained.SetSeq(d.RetainSeq)
	}
	sortByQueue(d.Stored)
	sortByQueue(d.Denied)
	r.Find(h.index, d.Message)
	r.Match(d.Message, d.ClientID)
	if h.tracing() {
		h.traceRoute(r.Recipients, d.Message, &origin{clientID: d.ClientID})
	}
	for i := range r.Recipients {
		to := &r.Recipients[i]
		if queue := to.Session.queue; queue != 0 {
			if hasQueue(d.Stored, queue) || hasQueue(d.Denied, queue) {
				continue
			}
			// The directory has not stored the message for this session. If the subscription here is above QoS 0, it is
			// newer than the message, and has yet to reach the directory.
			to.QoS = 0
		}
		to.AfterCommit = true
		deliverTo(to, d.Message, now)
	}
}
