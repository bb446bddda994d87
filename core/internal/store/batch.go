package store

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/weirmq/weir/core/internal/store/commitlog"
)

// batch turns records into changes of keys, and commits them.
//
// With a commit log, every change goes into one frame of the log. Entries, bodies and positions then stay recent, and
// the other changes go to Pebble once the frame is on disk. Without a log, as in a replica, all changes go to Pebble
// in one atomic write.
//
// Reads from db do not see the batch's writes, so changes that need a read first are collected in maps, and
// writeDeferred applies them once, at the end.
type batch struct {
	*state
	store *Store
	db    *pebble.DB
	// log and frame are nil if there is no commit log.
	log    *commitlog.Log
	frame  *commitlog.Frame
	writes *pebble.Batch
	err    error

	sizes      LogSizes
	checkpoint checkpoint
	freed      *freedSpaces

	key, value []byte // scratch buffers

	logged     counters // the counters as of the last commit
	frameIsDue bool     // the frame is to be written even if it is empty
	unchecked  int      // the bytes written since the last check of the free space

	touched         []*queue
	deleted         []QueueID
	removed         bool                // a key has been deleted
	ranges          []keyRange          // to compact after the commit
	droppedRefs     map[uint64]uint64   // how many references each body has lost
	pendingRetained map[string]*Publish // the last retained message of each topic
	sweepTo         Time                // while nonzero, retained messages that expired by then await deletion
	// entryIter finds the entries that are being removed. They mostly follow each other, which makes it quicker than Get.
	entryIter *pebble.Iterator
	// removedAdopted has the adopted entries that the batch deletes from Pebble.
	removedAdopted map[adoptedID]struct{}
	// droppedPayloads has the lengths of the payloads in the commit log that the batch has made unused.
	droppedPayloads map[commitlog.Position]uint32
}

// newBatch returns a batch that writes to log, which may be nil.
func (s *Store) newBatch(log *commitlog.Log) *batch {
	b := &batch{
		state: &s.state, store: s, sizes: s.opts.LogSizes, freed: &s.reclaimer.freed, logged: s.state.counters, db: s.db, log: log, writes: s.db.NewBatch(),
		droppedRefs: map[uint64]uint64{}, pendingRetained: map[string]*Publish{},
		removedAdopted: map[adoptedID]struct{}{}, droppedPayloads: map[commitlog.Position]uint32{},
	}
	if log != nil {
		b.frame = log.Frame()
		b.checkpoint.done = log.Start()
	}
	b.markAfterUnsynced()
	return b
}

// hasCleanup reports whether deleted queues or expired retained messages remain to be removed. That work goes on even
// if no records are appended.
func (b *batch) hasCleanup() bool { return len(b.garbage) > 0 || b.sweepTo != 0 }

// apply applies one record.
func (b *batch) apply(r Record) {
	b.store.stateMu.Lock()
	defer b.store.stateMu.Unlock()
	r.apply(b)
}

// commit commits the records that have been applied, and returns the bytes written. With a commit log, they are on disk
// when it returns.
func (b *batch) commit() (n int, err error) {
	b.closeEntryIter()
	b.collectGarbage()
	b.sweepRetained()
	b.writeDeferred()
	for _, id := range b.deleted {
		b.garbage = append(b.garbage, garbage{queue: id})
	}
	b.deleted = b.deleted[:0]
	if b.log == nil {
		n = b.commitToPebble()
	} else {
		n = b.commitToLog()
	}
	if b.err == nil {
		b.afterCommit(n)
	}
	return n, b.err
}

func (b *batch) commitToLog() (n int) {
	n = b.frame.Len()
	if b.err == nil && (n > 0 || b.frameIsDue) {
		b.frameIsDue = false
		b.check(b.log.Commit())
	}
	// Pebble is written second, so that it never has a change that a crash could take from the log.
	if b.writes.Count() > 0 {
		b.commitWrites(pebble.NoSync)
	}
	if b.err == nil && b.log.End().Offset >= b.sizes.Segment {
		b.rotate()
	}
	return n
}

// writeDeferred makes the changes that were collected in memory.
func (b *batch) writeDeferred() {
	b.writeRetained()
	b.writeBodyRefs()
	b.store.stateMu.Lock()
	b.logPositions()
	b.store.stateMu.Unlock()
	if b.counters != b.logged {
		b.logged = b.counters
		b.logSet(append(b.key[:0], counterSpace), b.counters.append(b.value[:0]))
	}
}

// commitWrites writes the Pebble batch, together with the counters and the progress of the commit log. It returns the bytes
// written.
func (b *batch) commitWrites(sync *pebble.WriteOptions) (n int) {
	b.putInPebble(append(b.key[:0], counterSpace), b.counters.append(b.value[:0]))
	if b.log != nil {
		b.putInPebble(append(b.key[:0], logProgressSpace), logProgress{b.log.End(), b.checkpoint.done}.append(b.value[:0]))
	}
	n = b.writes.Len()
	b.flush(sync)
	return n
}

// flush writes the Pebble batch as it is.
func (b *batch) flush(sync *pebble.WriteOptions) {
	if b.err == nil {
		b.err = b.writes.Commit(sync)
	}
	b.writes.Reset()
	b.markAfterUnsynced()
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

// segment returns the segment that the batch's changes go to, or 0 if there is no commit log.
func (b *batch) segment() commitlog.Segment {
	if b.frame == nil {
		return 0
	}
	return b.frame.Segment()
}

// The functions below keep their arguments as the scratch buffers, so that those grow to the size needed.

// set writes a key to the commit log and to Pebble.
func (b *batch) set(key, value []byte) {
	b.logSet(key, value)
	b.putInPebble(key, value)
}

// delete deletes a key in the commit log and in Pebble.
func (b *batch) delete(key []byte) {
	b.logDelete(key)
	b.check(b.writes.Delete(key, nil))
	b.removed = true
}

// singleDelete is like delete, for a key that Pebble has been given only once since its last deletion. It lets the first
// flush or compaction drop both the key and its tombstone.
func (b *batch) singleDelete(key []byte) {
	b.logDelete(key)
	b.check(b.writes.SingleDelete(key, nil))
	b.removed = true
}

func (b *batch) logSet(key, value []byte) {
	if b.frame != nil {
		b.frame.Set(key, value)
	}
	b.keepScratch(key, value)
}

func (b *batch) logDelete(key []byte) {
	if b.frame != nil {
		b.frame.Delete(key)
	}
	b.key = key
}

// logMessage is logSet for a value that consists of head and a message. It returns the position of the payload.
func (b *batch) logMessage(key, head []byte, m *Message) (payloadAt commitlog.Position) {
	b.lastMessage = max(b.lastMessage, m.ID)
	if b.frame != nil {
		head = appendInts(m.appendHead(head), uint64(len(m.Payload)))
		split := len(head)
		head = m.Provenance.append(head)
		payloadAt = b.frame.SetParts(key, head[:split], m.Payload, head[split:])
	}
	b.keepScratch(key, head)
	return payloadAt
}

func (b *batch) putInPebble(key, value []byte) {
	b.check(b.writes.Set(key, value, nil))
	b.keepScratch(key, value)
}

func (b *batch) keepScratch(key, value []byte) {
	b.key = key
	if cap(value) > cap(b.value) && cap(value) <= 1<<20 {
		b.value = value
	}
}
