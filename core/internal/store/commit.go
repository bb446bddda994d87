package store

import (
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// Start starts the goroutine that commits the journal.
func (s *Store) Start() {
	s.stopped = make(chan struct{})
	s.startReclaimer()
	go s.commitLoop()
}

// spaceCheckBytes is how much may be written between two looks at the free space.
const spaceCheckBytes = 8 << 20

func (s *Store) newBatch() *batch {
	return &batch{
		state: &s.state, saved: s.state.counters, db: s.db, writes: s.db.NewBatch(),
		bodies: map[uint64]uint64{}, retains: map[string]*Publish{},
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
		if lsn, records = s.take(records[:0], !b.backlogged()); lsn == 0 {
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
		unchecked = s.committed(b, unchecked+n)
		s.announce(lsn, records)
		clear(records)
	}
}

// committed follows each commit. It takes and returns the bytes written since the last look at the free space.
func (s *Store) committed(b *batch, unchecked int) int {
	if s.publishState(); unchecked > spaceCheckBytes {
		unchecked = 0
		s.checkSpace()
	}
	if s.reclaimer.request(b.spans); b.removed {
		s.reclaimer.removed.Store(true)
	}
	b.spans, b.removed = b.spans[:0], false
	return unchecked
}

// batch turns records into one Pebble batch. Reads from db do not see its writes, so what
// needs a read first is gathered in the maps and settled once, at the end.
type batch struct {
	*state
	db     pebble.Reader
	writes *pebble.Batch
	// replicated is set if the journal is on disk elsewhere, and commits need no fsync.
	replicated bool
	err        error

	key, value []byte // scratch

	saved   counters // as they stand in the store
	touched []*queue
	deleted []QueueID
	removed bool                // a key has been deleted
	spans   []span              // to compact after the commit
	bodies  map[uint64]uint64   // references dropped, by body
	retains map[string]*Publish // the last retained message, by topic
	sweepTo Time                // nonzero while expired messages remain to be reclaimed
}

// backlogged reports whether there is work that needs no record to go on.
func (b *batch) backlogged() bool { return len(b.garbage) > 0 || b.sweepTo != 0 }

// commit makes the records durable and returns the bytes written.
func (b *batch) commit(records []Record) (int, error) {
	for _, r := range records {
		r.apply(b)
	}
	b.collectGarbage()
	b.sweepRetained()
	b.settle()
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

func (b *batch) settle() {
	b.settleRetained()
	b.settleBodies()
	b.settleQueues()
	if b.counters != b.saved {
		b.saved = b.counters
		b.set([]byte{counterSpace}, b.counters.append(b.value[:0]))
	}
}

// reveal lets reads see the records applied so far. Between two Appends that is safe: a crash
// leaves a prefix of the journal, and the batch's own fsync covers these writes too.
func (b *batch) reveal() {
	if b.replicated { // see Replica.Prepare
		return
	}
	if b.settle(); b.err == nil {
		b.check(b.writes.Commit(pebble.NoSync))
		b.writes.Reset()
		b.follow() // which also leaves something to sync
	}
}

// follow begins a batch that may be written before the last is on disk. Any other batch in the log proves
// that all before it was synced, which is how a start tells damage from a power cut; see dbfiles.
func (b *batch) follow() { b.check(b.writes.LogData(nil, nil)) }

func (b *batch) check(err error) {
	if b.err == nil {
		b.err = err
	}
}

// set and delete keep their arguments as scratch, so that it grows to fit.
func (b *batch) set(key, value []byte) {
	b.check(b.writes.Set(key, value, nil))
	if b.key = key; cap(value) <= 1<<20 && value != nil {
		b.value = value
	}
}

func (b *batch) delete(key []byte) {
	b.check(b.writes.Delete(key, nil))
	b.key, b.removed = key, true
}

// get passes the value under key, if there is one, to read.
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

// scan visits the keys from lower up to upper, until visit returns false.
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
