package store

// ReturnToGroup moves the entries that an offline session adopted from a group back to the end of that group's queue. It
// must be the only record of its Append.
type ReturnToGroup struct {
	fixedWeight
	Session, Group QueueID
	// Moved is filled in by the commit with the entries' new Refs in the group's queue.
	Moved []Ref
}

func (r *ReturnToGroup) apply(b *batch) {
	from := b.queues[r.Session]
	if from == nil || from.Count == 0 || b.queues[r.Group] == nil {
		return
	}
	if from.touched {
		b.commitUnsynced()
	}
	b.check(scan(b.db, entryKey(nil, from.id, from.Oldest, 0), entryKey(nil, from.id, from.Sent+1, 0), func(key []byte, d *decoder) bool {
		if e := d.entry(key); e.Group == r.Group {
			r.Moved = append(r.Moved, b.enqueue(b.touch(r.Group), d.message(), DeliveryOptions{}, 0))
			b.delete(append(b.key[:0], key...))
			b.adjustSize(b.touch(from.id), e.Size, -1)
		}
		return true
	}))
	if b.writes.Len() > congestionLimit { // bound the batch, since many sessions may return entries at once
		b.commitUnsynced()
	}
}
