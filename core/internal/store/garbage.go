package store

import "bytes"

// DeleteQueue ends a session or a group. The following batches delete its keys in Pebble a few at a time, so that
// removing a large backlog does not delay acknowledgements.
type DeleteQueue struct {
	fixedWeight
	Queue QueueID
}

func (r DeleteQueue) apply(b *batch) {
	q := b.queues[r.Queue]
	if q == nil {
		return
	}
	for q.recent != nil && q.recent.queued.Len() > 0 {
		b.removeEntry(q, new(q.recent.queued.At(0).Ref))
	}
	for q.recent != nil && q.recent.adopted.Len() > 0 {
		b.removeEntry(q, new(q.recent.adopted.At(0).Ref))
	}
	b.entries -= q.Entries
	delete(b.queues, r.Queue)
	b.delete(idKey(b.key, positionSpace, r.Queue))
	b.set(idKey(b.key, garbageSpace, r.Queue), nil)
	b.deleted = append(b.deleted, r.Queue)
}

// garbage is a deleted queue whose keys are still being removed. Removal continues at the key from.
type garbage struct {
	queue  QueueID
	from   []byte
	extent extent
}

// cleanupBatch limits the keys that one commit removes for deleted queues, and likewise for expired retained messages.
const cleanupBatch = 1024

// maxGarbage is the number of deleted queues that may wait for commits of the usual length.
const maxGarbage = 1 << 18

// garbageAllowance returns how many keys a commit may remove. A burst of deletions makes no commit longer. Only when too
// many queues are waiting does the allowance grow with the commit's own deletions, so that removal keeps up with any rate.
func garbageAllowance(waiting, deleted int) int {
	if waiting < maxGarbage {
		return cleanupBatch
	}
	return cleanupBatch + 8*deleted
}

func (b *batch) collectGarbage() {
	allowance := garbageAllowance(len(b.garbage), len(b.deleted))
	for len(b.garbage) > 0 && allowance > 0 && b.err == nil {
		g := &b.garbage[0]
		for _, space := range []byte{subscriberSpace, entrySpace, parkedSpace} {
			allowance = b.collect(g, space, allowance)
		}
		if allowance > 0 {
			b.delete(idKey(b.key, garbageSpace, g.queue))
			b.maybeCompact(g.queue, &g.extent, 0)
			b.garbage = b.garbage[1:]
			allowance--
		}
	}
}

// collect deletes g's keys in one key space, and returns what is left of the allowance.
func (b *batch) collect(g *garbage, space byte, allowance int) int {
	lower, upper := idKey(nil, space, g.queue), idKey(nil, space, g.queue+1)
	if bytes.Compare(g.from, lower) > 0 {
		lower = g.from
	}
	if allowance == 0 || bytes.Compare(lower, upper) >= 0 {
		return allowance
	}
	b.check(scan(b.db, lower, upper, func(key []byte, d *decoder) bool {
		allowance = max(allowance-1-len(d.b)/4096, 0) // a large value counts for more, as it takes longer to read
		switch space {
		case entrySpace:
			e := d.entry(key)
			b.dropBody(&g.extent, e.Body)
			g.extent.peak += int64(e.Size)
			if e.holdsMessage() {
				b.dropMessage(key, d)
			}
		case parkedSpace:
			b.freed.add(key, int64(len(d.b)))
		}
		b.delete(append(b.key[:0], key...))
		if allowance == 0 {
			g.from = append(bytes.Clone(key), 0)
		}
		return allowance > 0
	}))
	return allowance
}
