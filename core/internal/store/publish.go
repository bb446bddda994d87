package store

import "github.com/weirmq/weir/core/internal/borrow"

// Publish adds a message to queues, and may also retain it.
type Publish struct {
	// Message must be a kept message.
	Message *Message
	Targets []Target
	// RetainSeq, unless 0, makes the message the retained message of its topic, or deletes that if the payload is
	// empty. It is a sequence number that rises in journal order.
	RetainSeq uint64
	// Extra is the additional weight of a record that embeds this one.
	Extra int
}

// Target is one queue that a message is added to.
type Target struct {
	Queue QueueID
	DeliveryOptions
	// Ref is filled in by the commit. It stays zero if the queue has been deleted.
	Ref Ref
}

func (p *Publish) weight() int {
	return 256 + p.Extra + p.Message.Size() + len(p.Message.Publisher) + 128*len(p.Targets)
}

func (p *Publish) messageSize() int { return p.Message.Size() }

func (p *Publish) apply(b *batch) {
	if p.RetainSeq != 0 {
		b.pendingRetained[borrow.String(p.Message.Topic)] = p
		b.lastRetainSeq = p.RetainSeq
	}
	var body, refs uint64
	if len(p.Targets) > 1 {
		b.lastBody++
		body = b.lastBody
	}
	for i := range p.Targets {
		t := &p.Targets[i]
		q := b.touch(t.Queue)
		if q == nil {
			continue
		}
		t.Ref = b.enqueue(q, p.Message, t.DeliveryOptions, body)
		refs++
	}
	if body != 0 && refs > 0 {
		b.addBody(body, refs, p.Message)
	}
}

func (b *batch) enqueue(q *queue, m *Message, opts DeliveryOptions, body uint64) Ref {
	q.Tail++
	q.ExpiresFrom = SoonerExpiry(q.ExpiresFrom, m.ExpiresAt)
	e := Entry{Message: m, DeliveryOptions: opts}
	e.Ref = Ref{Seq: q.Tail, Body: body, Size: uint32(e.Weight())}
	b.addEntry(q, &e)
	return e.Ref
}
