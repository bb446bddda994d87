// Package store keeps the broker's durable state in Pebble, and in a commit log in front of it.
//
// Every change is a [Record], and the only way to write is to append records to one ordered journal. The journal is
// cut into batches, each numbered by an [LSN]. The records of one Append are always in the same batch, so they reach
// the disk together or not at all.
//
// In a single broker, one goroutine, the committer, appends each batch to the commit log with one fsync. New queue
// entries stay in memory too, and go to Pebble only if they are still there at a checkpoint; see recent.go.
//
// In a cluster, a [Replica] replaces the committer and the commit log: package cluster takes this node's batches from the journal, has them
// ordered with those of the other nodes, and applies them all. Package cluster also finds the receivers of the
// messages that are stored, which the broker's router does in a single broker.
//
// Each persistent session and each shared subscription group has a queue of entries. An [Entry] holds its message,
// unless several queues have the same message: that is stored once, as a reference-counted body.
//
// Reads block on the disk, and see only what has been committed.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/internal/histogram"
)

// Options configures a store.
type Options struct {
	Dir string
	// FS is the file system; nil means the real one.
	FS     vfs.FS
	Logger *slog.Logger
	// MinFree is the free space, in bytes, below which DiskFull reports true.
	MinFree int64
	// MaxFiles limits the open file descriptors; 0 means Pebble's default.
	MaxFiles int
	// Node is the name of the cluster node that uses the store as its replica. It is empty for a single broker.
	Node string
	// Linger is the longest time for which a single broker's commit may wait for more records; see lingerer.
	Linger time.Duration
	// LogSizes may be zero, for the defaults.
	LogSizes LogSizes
}

// Store is an open data folder.
type Store struct {
	journal
	opts Options
	lock io.Closer
	db   *pebble.DB
	log  *commitlog.Log // nil in a replica
	// logEndAtOpen is the end of the commit log when the store was opened.
	logEndAtOpen commitlog.Position

	reclaimer reclaimer
	trimmer   trimmer
	ballast   ballast
	backups   backups
	stateMu   sync.Mutex // see state
	state     state

	// bodyCache finds queued messages by body id, and retainedCache finds retained messages by RetainSeq.
	bodyCache, retainedCache messageCache

	lastQueue   atomic.Uint64
	lastMessage atomic.Uint64 // the last MessageID that has been handed out
	retained    atomic.Int64  // the number of retained messages at the last commit
	queued      atomic.Int64  // the number of queue entries at the last commit
	nextExpiry  atomic.Int64  // no retained message expires before this
	abandoned   atomic.Uint64 // the LSN last given to Replica.Abandon
	commits     histogram.Histogram
	size        measuredSize

	space  space
	watch  commitWatch
	opened atomic.Bool
	// lastShortage is the error of the last call that had to wait for disk space or a file descriptor.
	lastShortage atomic.Pointer[error]

	failOnce sync.Once
	failed   chan struct{}
	err      error
}

// Open opens the data folder, or creates it. Call Restore, then Start.
func Open(opts Options) (*Store, error) {
	if opts.FS == nil {
		opts.FS = vfs.Default
	}
	opts.LogSizes = cmp.Or(opts.LogSizes, defaultLogSizes)
	s := &Store{opts: opts, failed: make(chan struct{})}
	s.opts.FS = &retryFS{FS: opts.FS, store: s, db: opts.FS.PathJoin(opts.Dir, dbName)}
	s.space.reserve.size.Store(min(opts.MinFree/2, maxReserve))
	s.journal.init()
	if err := s.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("data folder %s: %w", opts.Dir, err), s.closeFiles())
	}
	s.opened.Store(true)
	s.checkSpace()
	s.takeReserve()
	return s, nil
}

// NewQueue returns an id that no stored session or group has had.
func (s *Store) NewQueue() QueueID { return QueueID(s.lastQueue.Add(1)) }

// Maintain checks the free space and the committer's progress, deletes the retained messages that have expired, and
// gives back disk space. Call it about once a second.
func (s *Store) Maintain(now Time) {
	s.maintainSpace()
	s.watchCommits()
	s.reclaimer.tick()
	if s.log != nil {
		s.maintainLog()
		s.ballast.tick()
	}
	if Time(s.nextExpiry.Load()) <= now && !s.Congested() {
		s.Append(sweep{now})
	}
}

// Failed returns a channel that is closed when a read or a commit has failed. Nothing is committed after that.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// Fail stops the store permanently because of an error in the data folder, such as a failed read.
func (s *Store) Fail(err error) { s.Abort(fmt.Errorf("data folder %s failed: %w", s.opts.Dir, err)) }

// Abort is like Fail, for an error whose cause is outside the data folder.
func (s *Store) Abort(err error) {
	s.failOnce.Do(func() {
		s.err = err
		close(s.failed)
	})
}

// shutdownShortageTimeout is how long a shutdown waits for disk space or file descriptors.
const shutdownShortageTimeout = 2 * time.Second

// Close commits the records that have been appended, and closes the data folder. If the store has failed, Close
// returns that failure and leaves the files as they are.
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
		return s.closeFiles()
	}
}

// BeginShutdown keeps a shutdown from hanging on a full disk. Until end is called, the store fails if it still lacks
// disk space or file descriptors after shutdownShortageTimeout.
func (s *Store) BeginShutdown() (end func()) {
	done := make(chan struct{})
	go s.giveUpOnShortage(done)
	return func() { close(done) }
}

func (s *Store) giveUpOnShortage(done <-chan struct{}) {
	for {
		s.lastShortage.Store(nil)
		select {
		case <-done:
			return
		case <-time.After(shutdownShortageTimeout):
		}
		if err := s.lastShortage.Load(); err != nil {
			s.Fail(explainShortage(*err))
		}
	}
}

func (s *Store) closeFiles() (err error) {
	err = s.space.reserve.release()
	if s.db != nil {
		err = errors.Join(err, s.guard(s.db.Close))
	}
	if s.log != nil {
		err = errors.Join(err, s.log.Close())
	}
	if s.lock != nil {
		err = errors.Join(err, s.lock.Close())
	}
	return err
}
