package store

import (
	"sync"
	"time"

	"github.com/weirmq/weir/internal/histogram"
)

// Retained returns the number of retained messages.
func (s *Store) Retained() int64 { return s.retained.Load() }

// Queued returns the number of entries in all queues.
func (s *Store) Queued() int64 { return s.queued.Load() }

// Commits returns a histogram of how long the journal's batches took to commit, including the fsync.
func (s *Store) Commits() histogram.Snapshot { return s.commits.Snapshot() }

type measuredSize struct {
	mu    sync.Mutex
	at    time.Time
	bytes int64
}

// Size returns the size of the database's files, measured at most five seconds ago. It does not ask Pebble, which may
// block for ever after a failure.
func (s *Store) Size() int64 {
	s.size.mu.Lock()
	defer s.size.mu.Unlock()
	if time.Since(s.size.at) < 5*time.Second {
		return s.size.bytes
	}
	fs := s.opts.FS
	dir := fs.PathJoin(s.opts.Dir, dbName)
	names, _ := fs.List(dir)
	s.size.at, s.size.bytes = time.Now(), 0
	for _, name := range names {
		if info, err := fs.Stat(fs.PathJoin(dir, name)); err == nil { // the file may have been deleted since it was listed
			s.size.bytes += info.Size()
		}
	}
	return s.size.bytes
}
