package store

func (a *audit) parked(key []byte, d *decoder) bool {
	q := a.queue(key, 8, d)
	if q == nil {
		return false
	}
	p := d.parked(q.id, seqOf(key))
	d.requireSendable(p.Message)
	d.require(p.Number != 0 && p.Number < maxID)
	switch {
	case d.damaged || q.deleted || q.replaced:
		return false
	case q.consumer == nil:
		q.orphaned++
		return false
	}
	q.parked.Add(p, +1)
	a.Queued++
	return true
}

// finishConsumer compares a consumer's totals with its parked messages, and salvages its row with the totals corrected.
func (a *audit) finishConsumer(q *auditedQueue) {
	c := q.consumer
	if c == nil {
		return
	}
	if c.Parked.Count != q.parked.Count || c.Parked.Bytes != q.parked.Bytes {
		a.warn(dbName, "counts %d parked messages for %v, and has %d", c.Parked.Count, q, q.parked.Count)
	}
	if c.Parked.Last < q.parked.Last {
		a.reportFatal(dbName, "has lost track of the parked messages of %v", q)
	}
	c.Parked = ParkedTotals{q.parked.Count, q.parked.Bytes, max(c.Parked.Last, q.parked.Last)}
	a.to.set(rowKey(nil, q.id, consumerRow), c.append(nil))
}
