package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store/commitlog"
)

// trimmer gives back the disk space of the commit log, on a goroutine of its own. After each checkpoint it moves the
// log's start. It removes a segment before the start once no payload in it is used. If less than half of a segment is
// used, it first moves those payloads into Pebble, so that a few old messages cannot keep much space.
type trimmer struct {
	store *Store
	// checkpoint is the target of the last checkpoint.
	checkpoint         atomic.Uint32
	checkpoints, ticks chan struct{}
	cancel             context.CancelFunc
	wg                 sync.WaitGroup

	// reading is locked for reading by all who may read payloads, and for writing before a segment is removed.
	reading sync.RWMutex

	mu sync.Mutex
	// dropped has the bytes of payloads that have become unused in each segment, since the trimmer last looked.
	dropped map[commitlog.Segment]int64

	// segments has those before the start. Only the trimmer's goroutine uses it.
	segments map[commitlog.Segment]*segmentUse
}

// segmentUse says how much of a segment is used.
type segmentUse struct {
	size int64
	// used is at most the size of the payloads that are used.
	used int64
	// sparseFor counts the seconds for which less than half of the segment has been used.
	sparseFor int
}

// maxSparseSeconds is how long the payloads of a sparse segment are left in place, since they may soon be delivered.
const maxSparseSeconds = 5

func (s *Store) startTrimmer() {
	t := &s.trimmer
	var ctx context.Context
	ctx, t.cancel = context.WithCancel(context.Background())
	t.store, t.segments = s, map[commitlog.Segment]*segmentUse{}
	t.checkpoints, t.ticks = make(chan struct{}, 1), make(chan struct{}, 1)
	t.wg.Go(func() {
		for seconds := 0; ; {
			if err := t.trim(ctx, seconds); ctx.Err() != nil || !s.survives(err) {
				return
			}
			select {
			case <-t.checkpoints:
				seconds = 0
			case <-t.ticks:
				seconds = 1
			case <-ctx.Done():
				return
			case <-s.failed:
				return
			}
		}
	})
}

func (t *trimmer) stop() {
	t.cancel()
	t.wg.Wait()
}

func (t *trimmer) noteCheckpoint(target commitlog.Segment) {
	t.checkpoint.Store(uint32(target))
	trySend(t.checkpoints)
}

func (t *trimmer) noteDropped(payloads map[commitlog.Position]uint32) {
	if len(payloads) == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.dropped == nil {
		t.dropped = map[commitlog.Segment]int64{}
	}
	for at, length := range payloads {
		t.dropped[at.Segment] += int64(length)
	}
}

// maxTrimWork bounds the segments that one round counts or empties. After a start there may be very many, and the log
// keeps growing meanwhile.
const maxTrimWork = 64

// trim does one round of the trimmer's work. seconds is the time that has passed since the last round.
func (t *trimmer) trim(ctx context.Context, seconds int) error {
	if err := t.moveStart(ctx); err != nil {
		return err
	}
	t.mu.Lock()
	dropped := t.dropped
	t.dropped = nil
	t.mu.Unlock()
	files, start, work := t.store.log.Files(), t.store.log.Start(), 0
	for i := len(files) - 1; i >= 0; i-- { // the newest are the most likely to be unused
		number := files[i].Number
		if number >= start {
			continue
		}
		if t.segments[number] == nil {
			t.segments[number] = new(segmentUse)
		}
		use := t.segments[number]
		use.used -= dropped[number]
		if 2*use.used > use.size || work == maxTrimWork || ctx.Err() != nil {
			continue
		}
		work++
		if err := t.trimSegment(ctx, number, use, seconds); err != nil {
			return err
		}
	}
	return nil
}

// moveStart moves the log's start to the last checkpoint, and returns once a recovery would begin there.
func (t *trimmer) moveStart(ctx context.Context) error {
	s, target := t.store, commitlog.Segment(t.checkpoint.Load())
	if target <= s.log.Start() {
		return nil
	}
	if !s.backups.logs.TryRLock() { // a backup needs the log from its present start
		return nil
	}
	defer s.backups.logs.RUnlock()
	if err := s.syncPebble(); err != nil {
		return err
	}
	s.log.SetStart(target)
	return t.commit(ctx, emptyFrame{})
}

// emptyFrame is the record that makes the committer write a frame, even if there is no change.
type emptyFrame struct{ fixedWeight }

func (emptyFrame) apply(b *batch) { b.frameIsDue = true }

// commit appends records to the journal, and waits until they are on disk.
func (t *trimmer) commit(ctx context.Context, records ...Record) error {
	done := make(chan struct{})
	t.store.Notify(t.store.Append(records...), WakeFunc(func() { close(done) }))
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-t.store.failed:
		return t.store.err
	}
}

// trimSegment counts what is used of a segment, and removes the segment if that is little enough.
func (t *trimmer) trimSegment(ctx context.Context, number commitlog.Segment, use *segmentUse, seconds int) (err error) {
	if use.used, err = t.countUsed(number); err != nil {
		return err
	}
	if use.used > 0 && use.size == 0 {
		reader := t.store.log.Reader()
		use.size, err = reader.SegmentSize(number)
		if err := errors.Join(err, reader.Close()); err != nil {
			return explainLogDamage(err)
		}
	}
	if 2*use.used > use.size {
		return nil
	}
	use.sparseFor += seconds
	if use.used > 0 {
		// On a full disk, the copies must be much smaller than the space that they free.
		if use.sparseFor < maxSparseSeconds || t.store.DiskFull() && 8*use.used > use.size {
			return nil
		}
		if err := t.movePayloads(ctx, number); err != nil {
			return err
		}
	}
	return t.remove(number)
}

func (t *trimmer) eachPayload(number commitlog.Segment, visit func(payload commitlog.Extent, owner []byte) bool) error {
	lower, upper := payloadKey(nil, commitlog.Position{Segment: number}), payloadKey(nil, commitlog.Position{Segment: number + 1})
	return scan(t.store.db, lower, upper, func(key []byte, d *decoder) bool {
		payload, owner := d.payloadRow(key)
		return !d.damaged && visit(payload, owner)
	})
}

func (t *trimmer) countUsed(number commitlog.Segment) (used int64, err error) {
	err = t.eachPayload(number, func(payload commitlog.Extent, _ []byte) bool {
		used += int64(payload.Length)
		return true
	})
	return used, err
}

// movePayloads copies the used payloads of a segment into Pebble, with a commit for every LogSizes.Step bytes.
func (t *trimmer) movePayloads(ctx context.Context, number commitlog.Segment) error {
	payloads := payloadReader{store: t.store}
	defer payloads.close()
	for more := true; more; {
		var records []Record
		var readErr error
		size := 0
		more = false
		err := t.eachPayload(number, func(payload commitlog.Extent, owner []byte) bool {
			var r *movePayload
			r, readErr = t.prepareMove(&payloads, payload, bytes.Clone(owner))
			if r != nil {
				records, size = append(records, r), size+r.weight()
			}
			more = size >= t.store.opts.LogSizes.Step
			return readErr == nil && !more
		})
		if err := errors.Join(err, readErr); err != nil {
			return err
		}
		if len(records) > 0 {
			if err := t.commit(ctx, records...); err != nil {
				return err
			}
		}
	}
	return nil
}

// prepareMove reads the value that refers to a payload. It returns nil if that value has been removed meanwhile.
func (t *trimmer) prepareMove(payloads *payloadReader, payload commitlog.Extent, owner []byte) (r *movePayload, err error) {
	var readErr error
	_, err = get(t.store.db, owner, func(d *decoder) {
		var head []byte
		if owner[0] == entrySpace {
			e := d.entry(owner)
			if !e.holdsMessage() {
				return
			}
			head = e.appendHead(nil)
		}
		m, at := d.storedMessage()
		if d.damaged || at.Position != payload.Position {
			return
		}
		m, readErr = payloads.keep(m, at)
		if readErr == nil {
			r = &movePayload{at, owner, m.appendStored(head)}
		}
	})
	return r, errors.Join(err, readErr)
}

// remove deletes a segment of which nothing is used.
func (t *trimmer) remove(number commitlog.Segment) error {
	s := t.store
	if !s.backups.logs.TryRLock() { // the tables that a backup is about to copy may still refer to the segment
		return nil
	}
	defer s.backups.logs.RUnlock()
	t.reading.Lock()   // wait for the reads that began while a payload was still used
	t.reading.Unlock() //nolint:staticcheck // see above
	delete(t.segments, number)
	if err := s.log.Remove(number); err != nil {
		return fmt.Errorf("a segment of the commit log cannot be removed: %w", err)
	}
	return nil
}
