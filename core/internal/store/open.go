package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"runtime"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"

	"github.com/weirmq/weir/core/internal/store/dbfiles"
)

const memTableSize = 16 << 20

func (s *Store) open() error {
	folder := folder{s.opts.FS, s.opts.Dir}
	var err error
	if s.lock, err = folder.lock(); err != nil {
		return err
	}
	var log foundLog
	// The check needs guard, because its reads never return if there is no free file descriptor.
	if err := s.guard(func() (err error) {
		log, err = s.checkBeforeOpen(folder)
		return err
	}); err != nil {
		return err
	}
	format, err := folder.readFormat()
	if err != nil {
		return err
	}
	s.clearLeftovers()
	marker := dbfiles.NewMarker(s.opts.FS, folder.path(dbName))
	s.lock = closers{marker, s.lock}
	options := &pebble.Options{
		FS:                 marker,
		Logger:             pebbleLogger{s},
		ErrorIfNotExists:   format.exists(),
		FormatMajorVersion: dbfiles.Format,
		MaxOpenFiles:       s.opts.MaxFiles,
		// Pebble counts the memtables against the cache's size.
		CacheSize: 4*memTableSize + 80<<20,
		// With a memtable this large, most queue entries of a replica are deleted before they are flushed to a table.
		MemTableSize:                memTableSize,
		MemTableStopWritesThreshold: 4,
		L0StopWritesThreshold:       24,
	}
	// By default Pebble calls Fatalf for a damaged table, which would end the reading goroutine. With this listener,
	// the read returns an error instead.
	options.EventListener = &pebble.EventListener{DataCorruption: func(info pebble.DataCorruptionInfo) {
		s.Fail(fmt.Errorf("%s/%s is damaged (%w); %s", dbName, s.opts.FS.PathBase(info.Path), info.Details, checkAdvice))
	}}
	// If a compaction cannot read its input, Pebble retries it for ever, without a pause.
	options.EventListener.BackgroundError = func(err error) {
		options.Logger.Errorf("background error: %s", err)
		if errors.Is(err, syscall.EIO) {
			s.Fail(err)
			select {} // block Pebble's goroutine, as retryFS.halt does
		}
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // the deeper levels inherit the filter
	if s.db, err = s.openPebble(folder.path(dbName), options); err != nil {
		return fmt.Errorf("the database cannot be opened: %w", err)
	}
	switch {
	case s.opts.Node == "":
		err = s.guard(func() error { return s.openLog(folder, log, format.version) })
	case !format.exists():
		err = folder.writeFormat(storeFormat{replicaFormatVersion, s.opts.Node})
	}
	if err != nil {
		return err
	}
	return s.loadState()
}

// startLimits keep the checks at the start short for a large store. Data beyond the limits is checked when it is read.
var startLimits = limits{tables: 256 << 20, records: 32 << 20}

// checkBeforeOpen refuses a damaged store before Pebble's recovery can overwrite the signs of the damage.
func (s *Store) checkBeforeOpen(f folder) (foundLog, error) {
	if err := f.checkNode(s.opts.Node); err != nil {
		return foundLog{}, err
	}
	found, err := f.examine(context.Background(), startLimits, nil)
	switch {
	case errors.Is(err, errNoStore):
		return foundLog{}, nil
	case err != nil:
		return foundLog{}, err
	case found.fatal != nil:
		return foundLog{}, fmt.Errorf("%w; nothing was changed; %s", found.fatal, checkAdvice)
	case len(found.Problems) > 0:
		s.opts.Logger.Error("the store's records disagree with each other; "+checkAdvice, "dir", f.dir, "cause", found.Problems[0].Error())
	}
	if f.restoreInterrupted() {
		err = errors.Join(f.fs.Rename(f.fs.PathJoin(f.dir, restoreName, formatName), f.path(formatName)), f.sync(f.dir), f.checkNode(s.opts.Node))
	}
	return found.log, err
}

// openOffline opens a store for a command-line tool. Unlike a broker's store, it fails at once when the disk is full.
func (f folder) openOffline() (*Store, error) {
	s, err := Open(Options{FS: f.fs, Dir: f.dir, Logger: slog.New(slog.DiscardHandler)})
	if err == nil {
		s.opened.Store(false)
	}
	return s, err
}

type closers []io.Closer

func (all closers) Close() (err error) {
	for _, c := range all {
		err = errors.Join(err, c.Close())
	}
	return err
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

// guard runs f on a new goroutine, and returns early if the store fails. After a fatal error in Pebble, f never
// returns: its goroutine is ended or blocked.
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
