package store

import (
	"time"
)

// Replica replaces the committer in a cluster. Its caller, package cluster, takes this node's batches from the
// journal, has them ordered with the other nodes' batches, and applies all of them in that order. The same records
// produce the same queues, sequence numbers and body ids on every node.
//
// One goroutine calls Take and MarkDurable. One other goroutine calls the methods that apply records and read.
type Replica struct {
	s *Store
	b *batch
}

// Replicate is called instead of Start. Stop the replica before the store is closed.
func (s *Store) Replicate() *Replica {
	s.startReclaimer()
	return &Replica{s, s.newBatch(nil)}
}

// Stop ends the replica. Call it when nothing else uses the replica any more. It does not wait for the reclaimer once
// the store has failed, since the reclaimer may then be blocked in Pebble for ever.
func (r *Replica) Stop() {
	_ = r.s.guard(func() error { // Close returns the failure
		r.s.reclaimer.stop()
		return nil
	})
}

// Take closes and returns the open batch of this node's records, and waits until that is due. The LSN is
// 0 once Drain has been called and all records are taken. Call MarkDurable or Abandon before the next Take.
func (r *Replica) Take() (LSN, []Record) {
	var taken journalBatch
	r.s.take(&taken, true)
	return taken.lsn, taken.records
}

// Drain makes Take return an LSN of 0 instead of waiting.
func (r *Replica) Drain() { r.s.stop() }

// MarkDurable records that the cluster has committed a batch, and wakes its waiters. took is the commit's duration.
func (r *Replica) MarkDurable(lsn LSN, took time.Duration) {
	r.s.commits.Observe(took, 1)
	r.s.markDurable(lsn, nil)
}

// Abandon wakes the waiters of a batch that may never be committed. Nothing in that batch may be acknowledged, so the
// caller must have closed all connections, and other waiters must check Abandoned.
func (r *Replica) Abandon(lsn LSN) {
	r.s.abandoned.Store(uint64(lsn))
	r.s.markDurable(lsn, nil)
}

// Abandoned reports whether this batch, or a later one, was abandoned.
func (s *Store) Abandoned(lsn LSN) bool { return lsn != 0 && uint64(lsn) <= s.abandoned.Load() }

// NumberQueuesFrom makes NewQueue continue after id. The caller chooses a range that no other node uses.
func (r *Replica) NumberQueuesFrom(id QueueID) { r.s.lastQueue.Store(uint64(id)) }

// Apply adds a record to the batch. It assigns the next RetainSeq to a message that is retained, and the latest
// RetainSeq to a new RetainedReplay.
func (r *Replica) Apply(record Record) {
	switch record := record.(type) {
	case *Publish:
		if record.RetainSeq != 0 {
			record.RetainSeq = r.b.lastRetainSeq + 1
		}
	case *RetainedReplay:
		if record.Start {
			record.RetainSeq = r.b.lastRetainSeq
		}
	}
	r.b.apply(record)
}

// SetRow adds a write of one of package cluster's own rows to the batch. A nil value deletes the row.
func (r *Replica) SetRow(key string, value []byte) {
	r.b.key = textKey(r.b.key, clusterSpace, key)
	if value == nil {
		r.b.check(r.b.writes.Delete(r.b.key, nil))
	} else {
		r.b.check(r.b.writes.Set(r.b.key, value, nil))
	}
}

// Position returns a queue's position, including the changes in the current batch, and whether the queue exists.
func (r *Replica) Position(id QueueID) (Position, bool) {
	if q := r.b.queues[id]; q != nil {
		return q.Position, true
	}
	return Position{}, false
}

// LastRetainSeq returns the RetainSeq of the last retained message.
func (r *Replica) LastRetainSeq() uint64 { return r.b.lastRetainSeq }

// HasCleanup reports whether deleted queues or expired messages remain, which further commits would remove.
func (r *Replica) HasCleanup() bool { return r.b.hasCleanup() }

// Commit writes the batch atomically. It does not wait for an fsync, since the replicated journal has the records. If
// it returns an error, the store has failed.
func (r *Replica) Commit() error {
	return r.s.guardOrFail(func() error {
		_, err := r.b.commit()
		return err
	})
}

// Sync returns once everything committed so far is on disk. Only one goroutine may call Sync, and it need not be the
// goroutine that calls Take or Apply.
func (r *Replica) Sync() error {
	r.s.watch.syncs.Add(1)
	defer r.s.watch.syncs.Add(1)
	return r.s.guardOrFail(r.s.syncPebble)
}

// guardOrFail is like guard, and also fails the store if f returns an error.
func (s *Store) guardOrFail(f func() error) error {
	if err := s.guard(f); err != nil {
		s.Fail(err)
		return s.err
	}
	return nil
}

// Rows visits the rows that SetRow has written, in key order.
func (r *Replica) Rows(visit func(key string, value *Reader)) error {
	return scan(r.s.db, []byte{clusterSpace}, []byte{clusterSpace + 1}, func(key []byte, d *decoder) bool {
		value := Reader{*d}
		visit(string(key[1:]), &value)
		d.damaged = value.d.damaged
		return true
	})
}

// Session reads a session as of the last commit. It returns nil if there is none.
func (r *Replica) Session(id QueueID) (*StoredSession, error) {
	reader := subscriberReader{page: make([]StoredSession, 0, 2), causes: map[string]string{}}
	err := scan(r.s.db, idKey(nil, subscriberSpace, id), idKey(nil, subscriberSpace, id+1), func(key []byte, d *decoder) bool {
		reader.visit(r.b.queues[id], key, d)
		return true
	})
	if len(reader.page) == 0 {
		return nil, err
	}
	return &reader.page[0], err
}

// Will reads a client's will. It returns nil if there is none.
func (r *Replica) Will(clientID string) (will *Will, err error) {
	_, err = get(r.s.db, textKey(nil, willSpace, clientID), func(d *decoder) { will = new(d.will(clientID)) })
	return will, err
}
