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
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/internal/histogram"
)

const memTableSize = 16 << 20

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
	retained   atomic.Int64 // as of the last commit
	queued     atomic.Int64 // likewise
	nextExpiry atomic.Int64 // no retained message expires before this
	full       atomic.Bool
	commits    histogram.Histogram
	size       measuredSize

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
	s.journal.init()
	if err := s.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("data folder %s: %w", opts.Dir, err), s.release())
	}
	s.checkSpace()
	return s, nil
}

func (s *Store) open() error {
	folder := folder{s.opts.FS, s.opts.Dir}
	var err error
	if s.lock, err = folder.lock(); err != nil {
		return err
	}
	exists, err := folder.checkFormat()
	if err != nil {
		return err
	}
	s.clearLeftovers()
	options := &pebble.Options{
		FS:                 s.opts.FS,
		Logger:             pebbleLogger{s},
		ErrorIfNotExists:   exists,
		FormatMajorVersion: pebble.FormatTableFormatV6, // pinned: raising it changes the store's format
		MaxOpenFiles:       s.opts.MaxFiles,
		// Pebble takes the memtables out of the cache's size.
		CacheSize: 4*memTableSize + 80<<20,
		// Most queue entries are deleted within one memtable, and so never reach a table.
		MemTableSize:                memTableSize,
		MemTableStopWritesThreshold: 4,
		L0StopWritesThreshold:       24,
	}
	// By default a damaged table is fatal, which would end the reader's goroutine in place of its read.
	options.EventListener = &pebble.EventListener{DataCorruption: func(info pebble.DataCorruptionInfo) { s.Fail(info.Details) }}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // later levels inherit it
	if s.db, err = s.openPebble(folder.path(dbName), options); err != nil {
		return fmt.Errorf("the database cannot be opened: %w", err)
	}
	if !exists {
		if err := folder.writeFormat(); err != nil {
			return err
		}
	}
	return s.loadState()
}

func (s *Store) openPebble(dir string, options *pebble.Options) (*pebble.DB, error) {
	opened := make(chan *pebble.DB, 1)
	if err := s.guard(func() error {
		db, err := pebble.Open(dir, options)
		opened <- db
		return err
	}); err != nil {
		return nil, err
	}
	return <-opened, nil
}

// guard runs f on a goroutine of its own, which a fatal error in Pebble ends.
func (s *Store) guard(f func() error) error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	select {
	case err := <-done:
		return err
	case <-s.failed:
		return s.err
	}
}

// NewQueue returns an id that no stored session or group has had.
func (s *Store) NewQueue() QueueID { return QueueID(s.lastQueue.Add(1)) }

// Full reports whether the disk is too full to take on more messages.
func (s *Store) Full() bool { return s.full.Load() }

// Maintain looks at the free space, and reclaims the retained messages that have
// expired. Call it about once a second.
func (s *Store) Maintain(now Time) {
	if s.checkSpace(); s.Full() {
		s.reclaimer.requestEverything()
	}
	if Time(s.nextExpiry.Load()) <= now && !s.Congested() {
		s.Append(sweep{now})
	}
}

func (s *Store) checkSpace() {
	usage, err := s.opts.FS.GetDiskUsage(s.opts.Dir)
	full := err == nil && usage.AvailBytes < uint64(s.opts.MinFree)
	switch was := s.full.Swap(full); {
	case full && !was:
		s.backups.interrupt(errFilledUp)
		s.opts.Logger.Error("the disk is nearly full: refusing messages that must be stored", "dir", s.opts.Dir, "free_bytes", usage.AvailBytes)
	case was && !full:
		s.opts.Logger.Info("the disk has room again", "dir", s.opts.Dir)
	}
}

// Failed is closed when a read or a commit has failed. Nothing is committed after that.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// Fail stops the store for good, because of an error from one of its reads.
func (s *Store) Fail(err error) {
	s.failOnce.Do(func() {
		s.err = fmt.Errorf("data folder %s failed: %w", s.opts.Dir, err)
		close(s.failed)
	})
}

// Close commits what has been appended and closes the folder. After a failure it returns
// that failure, and leaves the files as they are.
func (s *Store) Close() error {
	s.endBackups()
	if stopped := s.journal.stop(); stopped != nil {
		select {
		case <-stopped:
		case <-s.failed:
		}
	}
	select {
	case <-s.failed:
		return s.err
	default:
		return s.release()
	}
}

func (s *Store) release() (err error) {
	if s.db != nil {
		err = s.db.Close()
	}
	if s.lock != nil {
		err = errors.Join(err, s.lock.Close())
	}
	return err
}

type pebbleLogger struct{ store *Store }

func (l pebbleLogger) Infof(format string, args ...any) {
	l.store.opts.Logger.Debug("pebble", "detail", fmt.Sprintf(format, args...))
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.store.opts.Logger.Error("pebble", "detail", fmt.Sprintf(format, args...))
}

// Fatalf must not return, or Pebble would report the failed commit as done.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.store.Fail(fmt.Errorf(format, args...))
	runtime.Goexit()
}
