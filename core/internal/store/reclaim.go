package store

import (
	"bytes"
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
)

// Pebble compacts in step with writes. After a deletion there may be none, so the store asks for
// the compaction that gives the space back: of a large backlog that has drained, and of
// everything while the disk is full.

// largeBacklog is the size from which a queue is worth a compaction of its own.
const largeBacklog = 16 << 20

// span is a range of keys.
type span struct{ lower, upper []byte }

// extent is what a queue has held since it was last compacted.
type extent struct {
	peak                int64
	firstBody, lastBody uint64
}

func (e *extent) addBody(id uint64) {
	if e.lastBody = max(e.lastBody, id); e.firstBody == 0 || id < e.firstBody {
		e.firstBody = id
	}
}

// shrunk notes that a queue is down to size bytes. It is compacted when it has lost three
// quarters, which keeps the rewriting in proportion to the space won, and when it is empty.
func (b *batch) shrunk(id QueueID, e *extent, size int64) {
	e.peak = max(e.peak, size)
	emptied := size == 0 && e.peak >= largeBacklog
	if !emptied && (e.peak <= largeBacklog || size > e.peak/4) {
		return
	}
	b.spans = append(b.spans, span{idKey(nil, entrySpace, id), idKey(nil, entrySpace, id+1)})
	if e.lastBody != 0 {
		b.spans = append(b.spans, span{idKey(nil, bodySpace, e.firstBody), idKey(nil, bodySpace, e.lastBody+1)})
	}
	if *e = (extent{}); !emptied {
		e.peak = max(size, largeBacklog) // so that the rest follows when it has gone
	}
}

// reclaimer compacts, and renews the reserve, on a goroutine of its own.
type reclaimer struct {
	spans      chan span
	everything chan struct{}
	reserve    chan struct{}
	removed    atomic.Bool // messages have been deleted since everything was last asked for
	cancel     context.CancelFunc
	wg         sync.WaitGroup
}

func (s *Store) startReclaimer() {
	r := &s.reclaimer
	var ctx context.Context
	ctx, r.cancel = context.WithCancel(context.Background())
	r.spans, r.everything, r.reserve = make(chan span, 256), make(chan struct{}, 1), make(chan struct{}, 1)
	r.removed.Store(true) // perhaps, before the start
	r.wg.Go(func() {
		for ctx.Err() == nil {
			var err error
			select {
			case keys := <-r.spans:
				err = s.compact(ctx, keys, func() bool { return true })
			case <-r.everything:
				err = errors.Join(s.compact(ctx, span{[]byte{bodySpace}, []byte{retainedSpace + 1}}, s.DiskFull), s.dropOldLogs(ctx))
				if err != nil { // it may have lacked room, and no deletion need follow to ask again
					r.removed.Store(true)
				}
			case <-r.reserve:
				s.takeReserve()
			case <-ctx.Done():
			}
			if err != nil && ctx.Err() == nil {
				s.opts.Logger.Warn("disk space could not be reclaimed", "cause", err)
			}
		}
	})
}

// compact goes one table of the lowest level at a time, since a compaction frees nothing until
// it has written all of its output.
func (s *Store) compact(ctx context.Context, keys span, wanted func() bool) error {
	levels, err := s.db.SSTables(pebble.WithKeyRangeFilter(keys.lower, keys.upper))
	if err != nil {
		return err
	}
	var ends [][]byte
	for _, table := range levels[len(levels)-1] {
		if start := table.Smallest.UserKey; bytes.Compare(start, keys.lower) > 0 && bytes.Compare(start, keys.upper) < 0 {
			ends = append(ends, start)
		}
	}
	for _, end := range append(ends, keys.upper) {
		if err == nil && wanted() && bytes.Compare(keys.lower, end) < 0 {
			err, keys.lower = s.db.Compact(ctx, keys.lower, end, false), end
		}
	}
	return err
}

// dropOldLogs deletes, if the disk is full, the logs that Pebble keeps only to write over them. They
// take as much as five memtables, which could keep an empty store from ever having room again.
func (s *Store) dropOldLogs(ctx context.Context) error {
	if !s.DiskFull() {
		return nil
	}
	fs := s.opts.FS
	dir := fs.PathJoin(s.opts.Dir, dbName)
	names, err := fs.List(dir)
	if err != nil {
		return err
	}
	flushed, err := s.db.AsyncFlush() // it begins a new log, and ends the use of all that were listed
	if err != nil {
		return err
	}
	select {
	case <-flushed:
	case <-ctx.Done():
		return ctx.Err()
	}
	if !s.backups.logs.TryLock() { // the checkpoint may be waiting for the room that compactions make
		s.reclaimer.removed.Store(true)
		return nil
	}
	defer s.backups.logs.Unlock()
	for _, name := range names {
		if strings.HasSuffix(name, ".log") {
			if removal := fs.Remove(fs.PathJoin(dir, name)); !errors.Is(removal, os.ErrNotExist) {
				err = errors.Join(err, removal)
			}
		}
	}
	return err
}

func (r *reclaimer) request(spans []span) {
	for _, keys := range spans {
		select {
		case r.spans <- keys:
		default: // Pebble will get to it in time
		}
	}
}

func (r *reclaimer) requestEverything() {
	if r.removed.Swap(false) {
		nudge(r.everything)
	}
}

func (r *reclaimer) requestReserve() { nudge(r.reserve) }

func nudge(requests chan<- struct{}) {
	select {
	case requests <- struct{}{}:
	default:
	}
}

func (r *reclaimer) stop() {
	r.cancel()
	r.wg.Wait()
}
