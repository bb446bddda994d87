package store

// Publish adds a message to queues, and retains it.
type Publish struct {
	// Message is a kept one.
	Message *Message
	Targets []Target
	// RetainSeq, if not 0, retains the message, or deletes the retained one if the payload is
	// empty. Stamps rise in journal order. Origin is the publisher's client id.
	RetainSeq uint64
	Origin    string
	// Extra is the weight of what an embedding record holds besides.
	Extra int
}

// Target is one queue that a message goes to.
type Target struct {
	Queue QueueID
	DeliveryOptions
	// Ref is filled in by the commit. It stays zero if the queue has been deleted.
	Ref Ref
}

func (p *Publish) weight() int { return 256 + p.Extra + p.Message.Size() + 128*len(p.Targets) }

func (p *Publish) apply(b *batch) {
	if p.RetainSeq != 0 {
		b.retains[string(p.Message.Topic)] = p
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
		b.set(idKey(b.key, bodySpace, body), p.Message.append(b.value[:0]))
		b.set(idKey(b.key, refsSpace, body), appendInts(b.value[:0], refs))
	}
}

func (b *batch) enqueue(q *queue, m *Message, t DeliveryOptions, body uint64) Ref {
	q.Tail++
	e := Entry{Message: m, DeliveryOptions: t}
	e.Ref = Ref{Seq: q.Tail, Body: body, Size: uint32(e.Weight())}
	b.account(q, e.Size, +1)
	b.putEntry(q.id, &e)
	return e.Ref
}

// Progress is what a queue's owner has done with its entries. Only the owner removes
// entries, and each just once: bodies are reference-counted.
type Progress struct {
	Queue QueueID
	// Inflight is the new state of a session's deliveries. A group leaves it zero.
	Inflight Inflight
	// Adopted entries came from elsewhere (a retained message, a group) and are now in flight.
	Adopted []Entry
	// Released entries lose their message and stay, as markers, until they are removed.
	Released []Ref
	Removed  []Ref
}

func (p *Progress) weight() int {
	n := 128 + 32*(len(p.Released)+len(p.Removed))
	for i := range p.Adopted {
		n += int(p.Adopted[i].Size)
	}
	return n
}

func (p *Progress) apply(b *batch) {
	q := b.touch(p.Queue)
	if q == nil {
		return
	}
	p.Inflight.Sent = max(p.Inflight.Sent, q.Sent)
	q.Inflight = p.Inflight
	for i := range p.Adopted {
		b.putEntry(q.id, &p.Adopted[i])
		b.account(q, p.Adopted[i].Size, +1)
	}
	for _, ref := range p.Released {
		b.dropBody(&q.extent, ref.Body)
		b.putEntry(q.id, &Entry{DeliveryOptions: DeliveryOptions{QoS: 2}, Ref: ref.AfterRelease()})
	}
	for _, ref := range p.Removed {
		b.dropBody(&q.extent, ref.Body)
		b.account(q, ref.Size, -1)
		b.removed = true
		b.key = entryKey(b.key, q.id, ref.Seq, ref.Slot)
		if ref.Slot == 0 && !ref.Released {
			// Written exactly once, so the pair can vanish in the first flush or compaction.
			b.check(b.writes.SingleDelete(b.key, nil))
		} else {
			b.delete(b.key)
		}
	}
}

// AfterRelease returns what r is once its entry is released.
func (r Ref) AfterRelease() Ref {
	r.Body, r.Released = 0, true
	return r
}

func (b *batch) dropBody(from *extent, id uint64) {
	if id != 0 {
		from.addBody(id)
		b.bodies[id]++
	}
}

func (b *batch) settleBodies() {
	for id, dropped := range b.bodies {
		var refs uint64
		b.key = idKey(b.key, refsSpace, id)
		_, err := get(b.db, b.key, func(d *decoder) { refs = d.uint() })
		b.check(err)
		if refs > dropped {
			b.set(b.key, appendInts(b.value[:0], refs-dropped))
		} else {
			b.delete(b.key)
			b.check(b.writes.SingleDelete(idKey(b.key, bodySpace, id), nil))
		}
	}
	clear(b.bodies)
}
