package store

// Publish adds a message to queues, and may also retain it.
type Publish struct {
	// Message must be a kept message.
	Message *Message
	Targets []Target
	// RetainSeq, unless 0, makes the message the retained message of its topic, or deletes that if the payload is
	// empty. It is a sequence number that rises in journal order. Origin is the publisher's client id.
	RetainSeq uint64
	Origin    string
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

func (p *Publish) weight() int { return 256 + p.Extra + p.Message.Size() + 128*len(p.Targets) }

func (p *Publish) apply(b *batch) {
	if p.RetainSeq != 0 {
		b.pendingRetained[string(p.Message.Topic)] = p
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

func (b *batch) enqueue(q *queue, m *Message, opts DeliveryOptions, body uint64) Ref {
	q.Tail++
	e := Entry{Message: m, DeliveryOptions: opts}
	e.Ref = Ref{Seq: q.Tail, Body: body, Size: uint32(e.Weight())}
	b.adjustSize(q, e.Size, +1)
	b.putEntry(q.id, &e)
	return e.Ref
}

// Progress records what a session or group has done with the entries of its queue. Only that session or group removes
// entries, and it must remove each only once, because bodies are reference-counted.
type Progress struct {
	Queue QueueID
	// Inflight is the new state of a session's deliveries. A group leaves it zero.
	Inflight Inflight
	// Adopted lists new adopted entries. An adopted entry is a message that was not published to the session's queue,
	// but came from a retained message or a shared subscription group. The session writes it to its queue when it
	// sends it, so that it can resend it after a crash. A queued message that needs another packet id is adopted too.
	Adopted []Entry
	// Released entries lose their message, but stay in the queue until they are removed, so that PUBREL can be resent.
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
		b.adjustSize(q, p.Adopted[i].Size, +1)
	}
	for _, ref := range p.Released {
		b.dropBody(&q.extent, ref.Body)
		b.putEntry(q.id, &Entry{DeliveryOptions: DeliveryOptions{QoS: 2}, Ref: ref.AfterRelease()})
	}
	for _, ref := range p.Removed {
		b.dropBody(&q.extent, ref.Body)
		b.adjustSize(q, ref.Size, -1)
		b.removed = true
		b.key = entryKey(b.key, q.id, ref.Seq, ref.Slot)
		if ref.Slot == 0 && !ref.Released {
			// This key was written exactly once, so SingleDelete is safe. It lets the first flush or compaction drop
			// both the key and its tombstone.
			b.check(b.writes.SingleDelete(b.key, nil))
		} else {
			b.delete(b.key)
		}
	}
}

// AfterRelease returns the Ref that the entry has once it is released.
func (r Ref) AfterRelease() Ref {
	r.Body, r.Released = 0, true
	return r
}

// dropBody removes one reference to a body. An id of 0 means that the entry has no body.
func (b *batch) dropBody(from *extent, id uint64) {
	if id != 0 {
		from.addBody(id)
		b.droppedRefs[id]++
	}
}

// writeBodyRefs updates the reference counts, and deletes the bodies that no entry refers to any more.
func (b *batch) writeBodyRefs() {
	for id, dropped := range b.droppedRefs {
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
	clear(b.droppedRefs)
}
