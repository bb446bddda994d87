package store

import "github.com/weirmq/weir/core/mqtt"

// sampleConsumer is what a workload remembers of a session that is a durable consumer's.
type sampleConsumer struct {
	Consumer
	parked []*Parked
}

// makeConsumer returns the records that make a session a durable consumer's.
func (w *workload) makeConsumer(q QueueID) []Record {
	c := Consumer{Queue: q, ID: "id", ConsumerSettings: ConsumerSettings{"kind", "target", 1 << 20, true}, State: "state"}
	w.consumers[q] = &sampleConsumer{Consumer: c}
	return []Record{c, Subscribe{Queue: q, Subscription: Subscription{Subscription: mqtt.Subscription{Filter: "u", QoS: 1}, QoS0: StoreAllQoS0}}}
}

// park replaces a consumer's first entry with a parked message.
func (w *workload) park(q QueueID) {
	c, done := w.consumers[q], w.queues[q][0]
	p := &Parked{Queue: q, Number: c.Parked.Last + 1, At: 1, Cause: "cause", Message: w.message()}
	c.Parked.Add(p, +1)
	c.parked, w.queues[q] = append(c.parked, p), w.queues[q][1:]
	w.do(p, c.Consumer, &Progress{Queue: q, Inflight: Inflight{Sent: done.Seq}, Removed: []Ref{done}})
}

// unpark returns a consumer's first parked message to its queue.
func (w *workload) unpark(q QueueID) {
	c := w.consumers[q]
	p := c.parked[0]
	c.Parked.Add(p, -1)
	c.parked = c.parked[1:]
	requeue := &Requeue{Queue: q, Message: p.Message}
	w.do(requeue, p.Removal(), c.Consumer)
	w.queues[q] = append(w.queues[q], requeue.Entry.Ref)
}
