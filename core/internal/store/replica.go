package store

import (
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// Replica takes the committer's place in a cluster. Its owner takes this node's batches from the
// journal, has them ordered with the other nodes', and applies all in that order. Equal records
// lead to equal queues, sequence numbers and body ids on every node.
//
// Take and Announce are for one goroutine, and the methods that apply and read for one other.
type Replica struct {
	s     *Store
	b     *batch
	plain *pebble.Batch
	// unchecked is the bytes written since the last look at the free space.
	unchecked int
}

// Replicate is called in place of Start. Stop the replica before the store is closed.
func (s *Store) Replicate() *Replica {
	s.startReclaimer()
	b := s.newBatch()
	b.replicated = true
	b.follow()
	return &Replica{s: s, b: b, plain: b.writes}
}

// Stop ends the replica, once nothing else uses it.
func (r *Replica) Stop() { r.s.reclaimer.stop() }

// Take closes the open batch of this node's records, waiting for one if there is none. Its LSN is 0
// once Drain has been called and all is taken. Announce must come before the next Take.
func (r *Replica) Take() (LSN, []Record) { return r.s.take(nil, true) }

// Drain makes Take return 0 in place of waiting.
func (r *Replica) Drain() { r.s.stop() }

// MarkDurable makes a batch durable, which took so long to commit.
func (r *Replica) MarkDurable(lsn LSN, took time.Duration) {
	r.s.commits.Observe(took, 1)
	r.s.announce(lsn, nil)
}

// Abandon lets go of those who wait for a batch that may never be committed. Nobody may be acknowledged
// for it: the owner has ended all connections, and other waiters ask Abandoned.
func (r *Replica) Abandon(lsn LSN) {
	r.s.abandoned.Store(uint64(lsn))
	r.s.announce(lsn, nil)
}

// Abandoned reports whether the batch, or a later one, was given up.
func (s *Store) Abandoned(lsn LSN) bool { return lsn != 0 && uint64(lsn) <= s.abandoned.Load() }

// NumberQueuesFrom makes NewQueue go on from an id that no other node uses.
func (r *Replica) NumberQueuesFrom(id QueueID) { r.s.lastQueue.Store(uint64(id)) }

// PrepareForReads comes before a batch in which there is a Return. That reads what the records before it have
// written, and they cannot be committed first: a replay would repeat them.
func (r *Replica) PrepareForReads() {
	if !r.b.writes.Indexed() {
		r.b.writes = r.s.db.NewIndexedBatch()
		r.b.db = r.b.writes
		r.b.check(r.b.writes.Apply(r.plain, nil))
		r.plain.Reset()
	}
}

// Apply adds a record to the batch. A message to retain is given its stamp, and a new scan the last stamp.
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
	record.apply(r.b)
}

// SetRow adds a row of the owner's own to the batch. A nil value deletes it.
func (r *Replica) SetRow(key string, value []byte) {
	if r.b.key = textKey(r.b.key, clusterSpace, key); value == nil {
		r.b.check(r.b.writes.Delete(r.b.key, nil))
	} else {
		r.b.check(r.b.writes.Set(r.b.key, value, nil))
	}
}

// Position returns where a queue stands, with what the batch has done to it.
func (r *Replica) Position(id QueueID) (Position, bool) {
	if q := r.b.queues[id]; q != nil {
		return q.Position, true
	}
	return Position{}, false
}

// LastRetainSeq returns the stamp of the last retained message.
func (r *Replica) LastRetainSeq() uint64 { return r.b.lastRetainSeq }

// HasCleanup reports whether there is clearing up that further commits would go on with.
func (r *Replica) HasCleanup() bool { return r.b.backlogged() }

// Commit writes the batch, as one. It does not wait for the disk, since the journal has the records. An
// error has failed the store.
func (r *Replica) Commit() error {
	return r.s.guarded(func() error {
		n, err := r.b.commit(nil)
		if r.b.writes != r.plain {
			r.b.check(r.b.writes.Close())
			r.b.writes, r.b.db = r.plain, r.s.db
		}
		r.b.follow()
		if err == nil {
			r.unchecked = r.s.committed(r.b, r.unchecked+n)
		}
		return err
	})
}

// Sync returns once all that has been committed is on disk. It is for one goroutine, which may be a third.
func (r *Replica) Sync() error {
	r.s.watch.syncs.Add(1)
	defer r.s.watch.syncs.Add(1)
	return r.s.guarded(func() error { return r.s.db.LogData(nil, pebble.Sync) })
}

// guarded is guard for a call whose failure is the store's.
func (s *Store) guarded(f func() error) error {
	if err := s.guard(f); err != nil {
		s.Fail(err)
		return s.err
	}
	return nil
}

// Rows visits the owner's rows in the order of their keys.
func (r *Replica) Rows(visit func(key string, value *Reader)) error {
	return scan(r.s.db, []byte{clusterSpace}, []byte{clusterSpace + 1}, func(key []byte, d *decoder) bool {
		value := Reader{*d}
		visit(string(key[1:]), &value)
		d.damaged = value.d.damaged
		return true
	})
}

// Session reads a session as it stands after the last commit.
func (r *Replica) Session(id QueueID) (*StoredSession, error) {
	reader := ownerReader{page: make([]StoredSession, 0, 2), causes: map[string]string{}}
	err := scan(r.s.db, idKey(nil, ownerSpace, id), idKey(nil, ownerSpace, id+1), func(key []byte, d *decoder) bool {
		reader.visit(r.b.queues[id], key, d)
		return true
	})
	if len(reader.page) == 0 {
		return nil, err
	}
	return &reader.page[0], err
}

// Will reads a client's will, or returns nil.
func (r *Replica) Will(clientID string) (will *Will, err error) {
	_, err = get(r.s.db, textKey(nil, willSpace, clientID), func(d *decoder) { will = new(d.will(clientID)) })
	return will, err
}
