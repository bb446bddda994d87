package store

import (
	"context"
	"sync"
)

// Pebble compacts in step with writes. Once a large backlog has drained there may be none, least
// of all on a full disk, so the store asks for the compaction that gives the space back.

// largeBacklog is the size from which that is worth it. On a full disk, a sixteenth of it is.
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
	emptied := size == 0 && (e.peak >= largeBacklog || e.peak >= largeBacklog/16 && b.full.Load())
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

// reclaimer compacts spans, on a goroutine of its own.
type reclaimer struct {
	spans  chan span
	cancel context.CancelFunc
	wg     sync.WaitGroup
}

func (s *Store) startReclaimer() *reclaimer {
	ctx, cancel := context.WithCancel(context.Background())
	r := &reclaimer{spans: make(chan span, 256), cancel: cancel}
	r.wg.Go(func() {
		for keys := range r.spans {
			if ctx.Err() != nil {
				return
			}
			if err := s.db.Compact(ctx, keys.lower, keys.upper, false); err != nil && ctx.Err() == nil {
				s.opts.Logger.Warn("disk space could not be reclaimed", "cause", err)
			}
		}
	})
	return r
}

func (r *reclaimer) request(spans []span) {
	for _, keys := range spans {
		select {
		case r.spans <- keys:
		default: // Pebble will get to it in time
		}
	}
}

func (r *reclaimer) stop() {
	r.cancel()
	close(r.spans)
	r.wg.Wait()
}
