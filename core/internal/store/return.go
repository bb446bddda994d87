package store

// ReturnToGroup moves the entries that an offline session adopted from a group back to the end of that group's queue.
type ReturnToGroup struct {
	fixedWeight
	Session, Group QueueID
	// Moved is filled in by the commit with the entries' new Refs in the group's queue.
	Moved []Ref
	// ExpiresFrom is filled in too, with the first expiry among those entries, or 0.
	ExpiresFrom Time
}

func (r *ReturnToGroup) apply(b *batch) {
	from := b.queues[r.Session]
	if from == nil || from.Count == 0 || b.queues[r.Group] == nil {
		return
	}
	for _, e := range b.adoptedFrom(r.Group, from) {
		r.Moved = append(r.Moved, b.enqueue(b.touch(r.Group), e.Message, DeliveryOptions{}, 0))
		r.ExpiresFrom = SoonerExpiry(r.ExpiresFrom, e.Message.ExpiresAt)
		b.removeEntry(b.touch(from.id), &e.Ref)
	}
}

// adoptedFrom returns the inflight entries of a session's queue that came from a group, in order.
func (b *batch) adoptedFrom(group QueueID, q *queue) (entries []Entry) {
	payloads := payloadReader{store: b.store}
	defer payloads.close()
	b.check(scan(b.db, entryKey(nil, q.id, q.Oldest, q.OldestSlot), entryKey(nil, q.id, q.Sent+1, 0), func(key []byte, d *decoder) bool {
		e := d.entry(key)
		if _, removed := b.removedAdopted[adoptedID{q.id, e.Seq, e.Slot}]; e.Group == group && !removed {
			var err error
			e.Message, err = payloads.keep(d.storedMessage())
			b.check(err)
			entries = append(entries, e)
		}
		return b.err == nil
	}))
	if b.err != nil {
		return nil
	}
	if q.recent != nil {
		for e := range q.recent.adopted.between(q.Oldest, q.Sent) {
			if e.Group == group {
				entries = append(entries, e.Entry)
			}
		}
	}
	return entries
}
