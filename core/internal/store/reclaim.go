package store

import (
	"bytes"
	"context"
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

// reclaimer compacts on a goroutine of its own.
type reclaimer struct {
	spans      chan span
	everything chan struct{}
	removed    atomic.Bool // messages have been deleted since everything was last asked for
	cancel     context.CancelFunc
	wg         sync.WaitGroup
}

func (s *Store) startReclaimer() {
	r := &s.reclaimer
	var ctx context.Context
	ctx, r.cancel = context.WithCancel(context.Background())
	r.spans, r.everything = make(chan span, 256), make(chan struct{}, 1)
	r.removed.Store(true) // perhaps, before the start
	r.wg.Go(func() {
		for ctx.Err() == nil {
			var err error
			select {
			case keys := <-r.spans:
				err = s.compact(ctx, keys, func() bool { return true })
			case <-r.everything:
				err = s.compact(ctx, span{[]byte{bodySpace}, []byte{retainedSpace + 1}}, s.Full)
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
		select {
		case r.everything <- struct{}{}:
		default:
		}
	}
}

func (r *reclaimer) stop() {
	r.cancel()
	r.wg.Wait()
}
