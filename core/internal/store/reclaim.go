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

// Pebble compacts only as writes come in, and a deletion may be followed by none. To get the disk space back, the
// store therefore requests compactions itself: of a large backlog that has drained, of a key space in which many
// messages have been deleted, and of all message data while the disk is full.

// largeBacklog is the size from which a queue is worth a compaction of its own.
const largeBacklog = 16 << 20

// keyRange is the keys from lower up to, but not including, upper.
type keyRange struct{ lower, upper []byte }

// extent records a queue's largest size, and the range of bodies that it has dropped, since its last compaction.
type extent struct {
	peak                int64
	firstBody, lastBody uint64
}

func (e *extent) addBody(id uint64) {
	e.lastBody = max(e.lastBody, id)
	if e.firstBody == 0 || id < e.firstBody {
		e.firstBody = id
	}
}

// maybeCompact is told a queue's new size. It schedules a compaction of a large queue that is empty, or has shrunk to
// a quarter of its peak. That ratio keeps the rewriting in proportion to the space that it frees.
func (b *batch) maybeCompact(id QueueID, e *extent, size int64) {
	e.peak = max(e.peak, size)
	emptied := size == 0 && e.peak >= largeBacklog
	if !emptied && (e.peak <= largeBacklog || size > e.peak/4) {
		return
	}
	b.ranges = append(b.ranges, keyRange{idKey(nil, entrySpace, id), idKey(nil, entrySpace, id+1)})
	if e.lastBody != 0 {
		b.ranges = append(b.ranges, keyRange{idKey(nil, bodySpace, e.firstBody), idKey(nil, bodySpace, e.lastBody+1)})
	}
	*e = (extent{})
	if !emptied {
		e.peak = max(size, largeBacklog) // so that the queue is compacted again once it is empty
	}
}

// freedSpace records the messages that have been deleted from one key space since it was last compacted.
type freedSpace struct {
	bytes int64
	// first and last are the bounds of the deleted keys.
	first, last []byte
}

// freedSpaces has a freedSpace for each key space with messages. Its mutex lets the reclaimer take from it.
type freedSpaces struct {
	mu     sync.Mutex
	spaces [4]freedSpace
}

func (all *freedSpaces) add(key []byte, size int64) {
	all.mu.Lock()
	defer all.mu.Unlock()
	f := &all.spaces[bytes.IndexByte([]byte{bodySpace, entrySpace, retainedSpace, parkedSpace}, key[0])]
	if f.bytes == 0 || bytes.Compare(key, f.first) < 0 {
		f.first = append(f.first[:0], key...)
	}
	if f.bytes == 0 || bytes.Compare(key, f.last) > 0 {
		f.last = append(f.last[:0], key...)
	}
	f.bytes += size
}

// freedSeconds is how often the reclaimer looks for key spaces that are worth a compaction.
const freedSeconds = 10

// compactFreed compacts each key space in which the deleted messages are much, and at least half of the tables that
// have to be rewritten for them.
func (s *Store) compactFreed(ctx context.Context) error {
	all := &s.reclaimer.freed
	for i := range all.spaces {
		all.mu.Lock()
		f := &all.spaces[i]
		freed, keys := f.bytes, keyRange{bytes.Clone(f.first), append(bytes.Clone(f.last), 0)}
		all.mu.Unlock()
		if freed < largeBacklog {
			continue
		}
		size, err := s.db.EstimateDiskUsage(keys.lower, keys.upper)
		if err != nil {
			return err
		}
		if uint64(2*freed) < size {
			continue
		}
		all.mu.Lock()
		keys, *f = keyRange{f.first, append(f.last, 0)}, freedSpace{}
		all.mu.Unlock()
		// Pebble may have dropped the messages by itself, in which case the tables are small.
		if size >= largeBacklog/4 {
			err = s.compact(ctx, keys, func() bool { return true })
		}
		if size >= largeBacklog/4 || s.log != nil { // a busy replica needs its logs again at once
			err = errors.Join(err, s.dropOldLogs(ctx))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// reclaimer runs compactions, and renews the reserve, on a goroutine of its own.
type reclaimer struct {
	ranges     chan keyRange
	everything chan struct{}
	reserve    chan struct{}
	freedDue   chan struct{}
	freed      freedSpaces
	ticks      int         // only the caller of Maintain uses it
	removed    atomic.Bool // keys have been deleted since the last requestEverything
	cancel     context.CancelFunc
	wg         sync.WaitGroup
}

func (s *Store) startReclaimer() {
	r := &s.reclaimer
	var ctx context.Context
	ctx, r.cancel = context.WithCancel(context.Background())
	r.ranges, r.everything, r.reserve = make(chan keyRange, 256), make(chan struct{}, 1), make(chan struct{}, 1)
	r.freedDue = make(chan struct{}, 1)
	r.removed.Store(true) // keys may have been deleted before this start
	r.wg.Go(func() {
		for ctx.Err() == nil {
			var err error
			select {
			case keys := <-r.ranges:
				err = s.compact(ctx, keys, func() bool { return true })
			case <-r.everything:
				err = s.compact(ctx, keyRange{[]byte{bodySpace}, []byte{parkedSpace + 1}}, s.DiskFull)
				if s.DiskFull() {
					err = errors.Join(err, s.dropOldLogs(ctx))
				}
				if err != nil { // it may have lacked space, so try again even without a new deletion
					r.removed.Store(true)
				}
			case <-r.freedDue:
				err = s.compactFreed(ctx)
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

// compact compacts a range of keys while wanted returns true. It takes one table of the lowest level at a time, since
// a compaction frees no space until it has written all of its output.
func (s *Store) compact(ctx context.Context, keys keyRange, wanted func() bool) error {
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

// dropOldLogs deletes the write-ahead logs that Pebble keeps for reuse. They take as much space as five
// memtables, which could keep a disk full even when the store is empty.
func (s *Store) dropOldLogs(ctx context.Context) error {
	fs := s.opts.FS
	dir := fs.PathJoin(s.opts.Dir, dbName)
	names, err := fs.List(dir)
	if err != nil {
		return err
	}
	flushed, err := s.db.AsyncFlush() // this starts a new log, so the listed logs become unused
	if err != nil {
		return err
	}
	select {
	case <-flushed:
	case <-ctx.Done():
		return ctx.Err()
	}
	if !s.backups.logs.TryRLock() {
		// Do not wait for a backup's checkpoint: it may itself be waiting for the space that this goroutine frees.
		s.reclaimer.removed.Store(true)
		return nil
	}
	defer s.backups.logs.RUnlock()
	for _, name := range names {
		if strings.HasSuffix(name, ".log") {
			if removal := fs.Remove(fs.PathJoin(dir, name)); !errors.Is(removal, os.ErrNotExist) {
				err = errors.Join(err, removal)
			}
		}
	}
	return err
}

func (r *reclaimer) request(ranges []keyRange) {
	for _, keys := range ranges {
		select {
		case r.ranges <- keys:
		default: // the channel is full; Pebble's own compactions will free the space later
		}
	}
}

func (r *reclaimer) requestEverything() {
	if r.removed.Swap(false) {
		trySend(r.everything)
	}
}

// tick is called once a second.
func (r *reclaimer) tick() {
	r.ticks++
	if r.ticks%freedSeconds == 0 {
		trySend(r.freedDue)
	}
}

func (r *reclaimer) requestReserve() { trySend(r.reserve) }

func trySend(requests chan<- struct{}) {
	select {
	case requests <- struct{}{}:
	default:
	}
}

func (r *reclaimer) stop() {
	r.cancel()
	r.wg.Wait()
}
