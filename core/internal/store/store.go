// Package store keeps the broker's durable state in Pebble.
//
// Every change is a [Record], appended to one ordered journal. One goroutine applies the
// records in batches, with one fsync a batch, so all the records of one Append are on
// disk together or not at all. That is the whole write interface: a replicated journal
// can take its place.
//
// Reads block on the disk, and see what has been committed.
package store

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/internal/histogram"
)

// Options configures a store.
type Options struct {
	Dir string
	// FS is the file system; nil means the real one.
	FS     vfs.FS
	Logger *slog.Logger
	// MinFree is the free space, in bytes, below which Full reports true.
	MinFree int64
	// MaxFiles bounds the open descriptors; 0 means Pebble's default.
	MaxFiles int
	// Node is the name of the cluster node whose replica the store is, or empty for a single broker's.
	Node string
}

// Store is an open data folder.
type Store struct {
	journal
	opts Options
	lock io.Closer
	db   *pebble.DB

	reclaimer reclaimer
	backups   backups
	state     state // the committer's own once Start is called

	bodies, stamps inUse // queued messages by body id, and retained ones by stamp

	lastQueue  atomic.Uint64
	retained   atomic.Int64  // as of the last commit
	queued     atomic.Int64  // likewise
	nextExpiry atomic.Int64  // no retained message expires before this
	abandoned  atomic.Uint64 // see Replica.Abandon
	commits    histogram.Histogram
	size       measuredSize

	space   space
	watch   commitWatch
	opened  atomic.Bool
	shortOf atomic.Pointer[error] // the last call that had to wait

	failOnce sync.Once
	failed   chan struct{}
	err      error
}

// Open opens the data folder, or creates it. Call Restore, then Start.
func Open(opts Options) (*Store, error) {
	if opts.FS == nil {
		opts.FS = vfs.Default
	}
	s := &Store{opts: opts, failed: make(chan struct{})}
	s.opts.FS = &disk{FS: opts.FS, store: s, db: opts.FS.PathJoin(opts.Dir, dbName)}
	s.space.reserve.size.Store(min(opts.MinFree/2, maxReserve))
	s.journal.init()
	if err := s.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("data folder %s: %w", opts.Dir, err), s.release())
	}
	s.opened.Store(true)
	s.checkSpace()
	s.takeReserve()
	return s, nil
}

// NewQueue returns an id that no stored session or group has had.
func (s *Store) NewQueue() QueueID { return QueueID(s.lastQueue.Add(1)) }

// Maintain looks at the free space and the committer's progress, and reclaims the retained
// messages that have expired. Call it about once a second.
func (s *Store) Maintain(now Time) {
	s.maintainSpace()
	s.watchCommits()
	if Time(s.nextExpiry.Load()) <= now && !s.Congested() {
		s.Append(sweep{now})
	}
}

// Failed is closed when a read or a commit has failed. Nothing is committed after that.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// Fail stops the store for good, because of an error from one of its reads.
func (s *Store) Fail(err error) { s.Abort(fmt.Errorf("data folder %s failed: %w", s.opts.Dir, err)) }

// Abort is Fail for a cause that lies outside the folder.
func (s *Store) Abort(err error) {
	s.failOnce.Do(func() {
		s.err = err
		close(s.failed)
	})
}

// closePatience is how long Close goes on waiting for room on the disk.
const closePatience = 2 * time.Second

// Close commits what has been appended and closes the folder. After a failure it returns
// that failure, and leaves the files as they are.
func (s *Store) Close() error {
	defer s.BeginShutdown()()
	s.endBackups()
	if stopped := s.journal.stop(); stopped != nil {
		select {
		case <-stopped:
		case <-s.failed:
		}
	}
	select {
	case <-s.failed:
		return errors.Join(s.err, s.space.reserve.release())
	default:
		return s.release()
	}
}

// BeginShutdown is for the steps of a shutdown. Until end, the store fails if it is short of room or descriptors for closePatience.
func (s *Store) BeginShutdown() (end func()) {
	done := make(chan struct{})
	go s.giveUpOnShortage(done)
	return func() { close(done) }
}

func (s *Store) giveUpOnShortage(done <-chan struct{}) {
	for {
		s.shortOf.Store(nil)
		select {
		case <-done:
			return
		case <-time.After(closePatience):
		}
		if err := s.shortOf.Load(); err != nil {
			s.Fail(explainShortage(*err))
		}
	}
}

func (s *Store) release() (err error) {
	err = s.space.reserve.release()
	if s.db != nil {
		err = errors.Join(err, s.guard(s.db.Close))
	}
	if s.lock != nil {
		err = errors.Join(err, s.lock.Close())
	}
	return err
}
