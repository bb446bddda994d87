package store

import (
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// Start starts the committer, the goroutine that commits the journal.
func (s *Store) Start() {
	s.stopped = make(chan struct{})
	s.startReclaimer()
	go s.commitLoop()
}

// spaceCheckBytes is how many bytes may be written between two checks of the free space.
const spaceCheckBytes = 8 << 20

func (s *Store) newBatch() *batch {
	return &batch{
		state: &s.state, saved: s.state.counters, db: s.db, writes: s.db.NewBatch(),
		droppedRefs: map[uint64]uint64{}, pendingRetained: map[string]*Publish{},
	}
}

func (s *Store) commitLoop() {
	defer close(s.stopped)
	b := s.newBatch()
	defer b.writes.Close()
	defer s.reclaimer.stop()
	var records []Record
	for unchecked := 0; ; {
		var lsn LSN
		lsn, records = s.take(records[:0], !b.hasCleanup())
		if lsn == 0 {
			return
		}
		began := time.Now()
		n, err := b.commit(records)
		if n > 0 {
			s.commits.Observe(time.Since(began), 1)
		}
		if err != nil {
			s.Fail(err)
		}
		select {
		case <-s.failed:
			return
		default:
		}
		unchecked = s.afterCommit(b, unchecked+n)
		s.markDurable(lsn, records)
		clear(records)
	}
}

// afterCommit does the bookkeeping that follows each commit. unchecked is the number of bytes written since the last
// check of the free space, and the result is its new value.
func (s *Store) afterCommit(b *batch, unchecked int) int {
	s.exportState()
	if unchecked > spaceCheckBytes {
		unchecked = 0
		s.checkSpace()
	}
	s.reclaimer.request(b.ranges)
	if b.removed {
		s.reclaimer.removed.Store(true)
	}
	b.ranges, b.removed = b.ranges[:0], false
	return unchecked
}

// batch turns records into one Pebble batch. Reads from db do not see the batch's writes, so changes that need a read
// first are collected in maps, and writeDeferred applies them once, at the end.
type batch struct {
	*state
	db     pebble.Reader
	writes *pebble.Batch
	// replicated is set in a cluster. The replicated journal is already durable there, so commits need no fsync.
	replicated bool
	err        error

	key, value []byte // scratch buffers

	saved           counters // the counters as they are stored
	touched         []*queue
	deleted         []QueueID
	removed         bool                // a key has been deleted
	ranges          []keyRange          // to compact after the commit
	droppedRefs     map[uint64]uint64   // how many references each body has lost
	pendingRetained map[string]*Publish // the last retained message of each topic
	sweepTo         Time                // while nonzero, retained messages that expired by then await deletion
}

// hasCleanup reports whether deleted queues or expired retained messages remain to be removed. That work goes on even
// if no records are appended.
func (b *batch) hasCleanup() bool { return len(b.garbage) > 0 || b.sweepTo != 0 }

// commit applies the records, commits the Pebble batch, and returns the bytes written.
func (b *batch) commit(records []Record) (int, error) {
	for _, r := range records {
		r.apply(b)
	}
	b.collectGarbage()
	b.sweepRetained()
	b.writeDeferred()
	for _, id := range b.deleted {
		b.garbage = append(b.garbage, garbage{queue: id})
	}
	b.deleted = b.deleted[:0]
	if b.err != nil || b.writes.Empty() {
		return 0, b.err
	}
	defer b.writes.Reset()
	if b.replicated {
		return b.writes.Len(), b.writes.Commit(pebble.NoSync)
	}
	return b.writes.Len(), b.writes.Commit(pebble.Sync)
}

// writeDeferred adds the changes that were collected in memory to the Pebble batch.
func (b *batch) writeDeferred() {
	b.writeRetained()
	b.writeBodyRefs()
	b.writePositions()
	if b.counters != b.saved {
		b.saved = b.counters
		b.set([]byte{counterSpace}, b.counters.append(b.value[:0]))
	}
}

// commitUnsynced writes the batch so far without an fsync, so that reads see the records already applied. That is
// safe between the records of two Appends: a crash leaves a prefix of the journal, and the fsync at the end of the
// batch covers these writes too.
func (b *batch) commitUnsynced() {
	if b.replicated { // see Replica.PrepareForReads
		return
	}
	b.writeDeferred()
	if b.err == nil {
		b.check(b.writes.Commit(pebble.NoSync))
		b.writes.Reset()
		b.markAfterUnsynced() // the marker also gives the final commit something to sync
	}
}

// markAfterUnsynced begins a Pebble batch that may be written before the previous batch is synced. A batch without
// this marker proves that everything before it in the write-ahead log was synced. Package dbfiles relies on that to
// tell damage from a power cut.
func (b *batch) markAfterUnsynced() { b.check(b.writes.LogData(nil, nil)) }

// check records the batch's first error.
func (b *batch) check(err error) {
	if b.err == nil {
		b.err = err
	}
}

// set writes a key. Like delete, it keeps its arguments as the scratch buffers, so that those grow to the size needed.
func (b *batch) set(key, value []byte) {
	b.check(b.writes.Set(key, value, nil))
	b.key = key
	if cap(value) <= 1<<20 && value != nil {
		b.value = value
	}
}

func (b *batch) delete(key []byte) {
	b.check(b.writes.Delete(key, nil))
	b.key, b.removed = key, true
}

// get calls read with the value of key, if the key exists.
func get(from pebble.Reader, key []byte, read func(*decoder)) (found bool, err error) {
	value, closer, err := from.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	d := decoder{b: value}
	read(&d)
	return true, errors.Join(d.check(key), closer.Close())
}

// scan visits the keys from lower up to, but not including, upper, until visit returns false.
func scan(from pebble.Reader, lower, upper []byte, visit func(key []byte, value *decoder) bool) error {
	iter, err := from.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper})
	if err != nil {
		return err
	}
	var d decoder
	for ok := iter.First(); ok; ok = iter.Next() {
		d = decoder{b: iter.Value()}
		more := iter.Error() == nil && visit(iter.Key(), &d)
		if err = d.check(iter.Key()); err != nil || !more {
			break
		}
	}
	return errors.Join(err, iter.Close())
}
