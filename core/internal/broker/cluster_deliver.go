package broker

import (
	"cmp"
	"iter"
	"slices"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
)

func (b *Broker) deliverToPart(queue store.QueueID, m *store.Message, tried []uint32, now store.Time) {
	if g := b.groups.ByQueue(queue); g != nil {
		g.DeliverAtMostOnce(m, tried, now)
	}
}

func (h host) Relayed(messages iter.Seq2[*store.Message, store.QueueID]) {
	r, _ := h.routers.Get().(*router)
	defer h.routers.Put(r)
	now := h.now().wall
	for m, part := range messages {
		if part != 0 {
			h.deliverToPart(part, m, nil, now)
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
		h.deliverToPart(queue, d.Message, d.Tried, now)
	}
	for _, to := range d.Stored {
		e := store.Entry{Message: d.Message, DeliveryOptions: to.DeliveryOptions, Ref: to.Ref}
		if to.ClientID == "" {
			if g := h.groups.ByQueue(to.Queue); g != nil {
				g.Enqueued(e, now)
			}
			continue
		}
		sh := h.clients.lock(to.ClientID)
		if cl := sh.clients[to.ClientID]; cl != nil && cl.queue == to.Queue {
			cl.enqueued(e, now)
		}
		sh.mu.Unlock()
	}
}

func compareQueue(s cluster.Stored, queue store.QueueID) int { return cmp.Compare(s.Queue, queue) }

// deliverLive serves the subscribers for whom the directory has not stored the message.
func (h host) deliverLive(d *cluster.Delivery, now store.Time) {
	r, _ := h.routers.Get().(*router)
	defer h.routers.Put(r)
	defer r.Reset()
	if d.RetainSeq != 0 {
		h.retained.Lock()
		defer h.retained.Unlock()
		h.retained.SetSeq(d.RetainSeq)
	}
	slices.SortFunc(d.Stored, func(a, b cluster.Stored) int { return compareQueue(a, b.Queue) })
	r.Find(h.index, d.Message)
	r.match(d.Message, d.ClientID)
	if h.tracing() {
		h.traceRoute(r.Recipients, d.Message, &origin{clientID: d.ClientID})
	}
	for i := range r.Recipients {
		// A persistent subscription changes here before it does in the directory, whose word counts.
		to := &r.Recipients[i]
		if queue := to.Session.queue; queue != 0 {
			if _, stored := slices.BinarySearchFunc(d.Stored, queue, compareQueue); stored {
				continue
			}
			to.QoS = 0
		}
		to.AfterCommit = true
		deliverTo(to, d.Message, now)
	}
}
