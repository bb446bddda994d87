package store

import "bytes"

// DeleteQueue ends a session or a group. Its rows and entries go in the batches that
// follow, a few at a time, so that a large backlog holds up no acknowledgement.
type DeleteQueue struct {
	light
	Queue QueueID
}

func (r DeleteQueue) apply(b *batch) {
	if b.queues[r.Queue] == nil {
		return
	}
	b.entries -= b.queues[r.Queue].Entries
	delete(b.queues, r.Queue)
	b.delete(idKey(b.key, positionSpace, r.Queue))
	b.set(idKey(b.key, garbageSpace, r.Queue), nil)
	b.deleted = append(b.deleted, r.Queue)
}

// garbage is a deleted queue, and how far its removal has come.
type garbage struct {
	queue  QueueID
	from   []byte
	extent extent
}

// choreBatch bounds the keys that one commit deletes for garbage, and for expiry.
const choreBatch = 1024

func (b *batch) collectGarbage() {
	// The allowance outgrows any rate of deletions, which keeps the list short.
	allowance := choreBatch + 8*len(b.deleted)
	for len(b.garbage) > 0 && allowance > 0 && b.err == nil {
		g := &b.garbage[0]
		for _, space := range []byte{ownerSpace, entrySpace} {
			allowance = b.collect(g, space, allowance)
		}
		if allowance > 0 {
			b.delete(idKey(b.key, garbageSpace, g.queue))
			b.shrunk(g.queue, &g.extent, 0)
			b.garbage = b.garbage[1:]
			allowance--
		}
	}
}

// collect deletes g's keys in one space, and returns what is left of the allowance.
func (b *batch) collect(g *garbage, space byte, allowance int) int {
	lower, upper := idKey(nil, space, g.queue), idKey(nil, space, g.queue+1)
	if bytes.Compare(g.from, lower) > 0 {
		lower = g.from
	}
	if allowance == 0 || bytes.Compare(lower, upper) >= 0 {
		return allowance
	}
	b.check(scan(b.db, lower, upper, func(key []byte, d *decoder) bool {
		allowance = max(allowance-1-len(d.b)/4096, 0) // reading a large value takes time too
		if space == entrySpace {
			e := d.entry(key)
			b.dropBody(&g.extent, e.Body)
			g.extent.peak += int64(e.Size)
		}
		b.delete(append(b.key[:0], key...))
		if allowance == 0 {
			g.from = append(bytes.Clone(key), 0)
		}
		return allowance > 0
	}))
	return allowance
}
