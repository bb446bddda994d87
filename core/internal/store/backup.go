package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/weirmq/weir/internal/backupfile"
)

// A backup is the database's tables, without its write-ahead log. Checkpoint copies that log while
// it is being written; in a recycled file, the copy can pass the writer and be passed again, and
// Pebble refuses the gap as corruption. So the memtables are flushed first. Tables change in whole
// batches, so they hold a prefix of the journal, as after a crash.

var (
	// ErrBackupRunning refuses a backup while there is another.
	ErrBackupRunning = errors.New("another backup is running; try again when it has ended")
	// ErrClosed ends a backup because the store is closing.
	ErrClosed = errors.New("the broker is stopping")

	errFilledUp = errors.New("the data folder's disk is nearly full; make room, or write the archive to another disk")
)

// The folders in which a backup and a restore are put together, inside the data folder.
const (
	backupName  = "backup.tmp"
	restoreName = "restore.tmp"
)

// backups admits one backup at a time.
type backups struct {
	mu      sync.Mutex
	closed  bool
	running *backup
	// logs is held during a checkpoint, which copies logs that have been flushed too.
	logs sync.Mutex
}

type backup struct {
	cancel context.CancelCauseFunc
	done   chan struct{} // closed once it has let go of the database and removed its files
}

// Backup writes an archive with all that was durable when it was called. Commits go on meanwhile.
// If it is refused, it has written nothing. Neither Close nor the disk's space waits for w.
func (s *Store) Backup(ctx context.Context, w io.Writer) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	b := &backup{cancel, make(chan struct{})}
	if err := s.backups.begin(b); err != nil {
		return err
	}
	out, in := io.Pipe()
	end := func(err error) {
		if errors.Is(err, io.EOF) { // which the copy would take for success
			err = io.ErrUnexpectedEOF
		}
		in.CloseWithError(err)
	}
	context.AfterFunc(ctx, func() { end(context.Cause(ctx)) })
	go func() {
		err := errors.New("the store has failed") // if Pebble ends this goroutine
		defer func() {
			s.removeLeftover(backupName)
			s.backups.end()
			end(err)
		}()
		if err = s.writeBackup(ctx, in); ctx.Err() != nil {
			err = context.Cause(ctx)
		}
	}()
	_, err := io.Copy(w, out)
	cancel(err)
	s.await(b)
	return err
}

func (bs *backups) begin(b *backup) error {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	switch {
	case bs.closed:
		return ErrClosed
	case bs.running != nil:
		return ErrBackupRunning
	}
	bs.running = b
	return nil
}

func (bs *backups) end() {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	close(bs.running.done)
	bs.running = nil
}

// interrupt cancels and returns the running backup, if there is one.
func (bs *backups) interrupt(cause error) *backup {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	bs.closed = bs.closed || errors.Is(cause, ErrClosed)
	if bs.running != nil {
		bs.running.cancel(cause)
	}
	return bs.running
}

// endBackups leaves the database to Close.
func (s *Store) endBackups() {
	if b := s.backups.interrupt(ErrClosed); b != nil {
		s.await(b)
	}
}

func (s *Store) await(b *backup) {
	select {
	case <-b.done:
	case <-s.failed: // Pebble may never return
	}
}

func (s *Store) writeBackup(ctx context.Context, w io.Writer) error {
	archive := backupfile.NewWriter(&spaceGuard{Writer: w, opts: &s.opts}, time.Now())
	fs := s.opts.FS
	dir := fs.PathJoin(s.opts.Dir, backupName, dbName)
	if err := s.checkpoint(ctx, dir); err != nil {
		return err
	}
	names, err := fs.List(dir)
	if err != nil {
		return err
	}
	slices.Sort(names)
	if err := s.archive(archive, formatName, fs.PathJoin(s.opts.Dir, formatName)); err != nil {
		return err
	}
	for _, name := range names {
		path := fs.PathJoin(dir, name)
		if !strings.HasSuffix(name, ".log") {
			err = s.archive(archive, dbName+"/"+name, path)
		}
		// This may be the last link to a table that has been compacted since.
		if err := errors.Join(err, fs.Remove(path)); err != nil {
			return err
		}
	}
	return archive.Finish()
}

func (s *Store) checkpoint(ctx context.Context, dir string) error {
	select {
	case <-s.failed:
		return s.err
	default:
	}
	if err := s.checkRoom(); err != nil {
		return err
	}
	flushed, err := s.db.AsyncFlush()
	if err != nil {
		return err
	}
	select {
	case <-flushed:
		s.backups.logs.Lock()
		defer s.backups.logs.Unlock()
		return s.db.Checkpoint(dir)
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-s.failed:
		return s.err
	}
}

// checkRoom makes the backup's folder, and refuses a backup that would bring the disk below MinFree.
func (s *Store) checkRoom() error {
	fs, f := s.opts.FS, folder{s.opts.FS, s.opts.Dir}
	if err := errors.Join(fs.RemoveAll(f.path(backupName)), fs.MkdirAll(f.path(backupName), 0o700)); err != nil {
		return err
	}
	// The flush writes tables and starts a new log, the checkpoint copies that, and spaceGuard has a margin.
	metrics := s.db.Metrics()
	need := metrics.WAL.Size + 4*memTableSize
	// Without hard links, it copies the tables too. Pebble has a LOCK of its own, and does not open it again.
	if fs.Link(fs.PathJoin(f.path(dbName), lockName), fs.PathJoin(f.path(backupName), "link")) != nil {
		need += metrics.DiskSpaceUsage()
	}
	if usage, err := fs.GetDiskUsage(s.opts.Dir); err == nil && usage.AvailBytes < need+uint64(s.opts.MinFree) {
		return fmt.Errorf("a backup needs %d MiB beyond min_free_disk (%d MiB), and the data folder's disk has %d MiB free; "+
			"make room, or stop the broker and copy the folder", need>>20, s.opts.MinFree>>20, usage.AvailBytes>>20)
	}
	return nil
}

// spaceGuard ends a backup before the store has to refuse messages. The archive may be going to the
// same disk, and faster than Maintain would notice.
type spaceGuard struct {
	io.Writer
	opts      *Options
	unchecked int
}

func (g *spaceGuard) Write(p []byte) (int, error) {
	if g.unchecked += len(p); g.unchecked >= 1<<20 {
		g.unchecked = 0
		if usage, err := g.opts.FS.GetDiskUsage(g.opts.Dir); err == nil && usage.AvailBytes < uint64(g.opts.MinFree)+memTableSize {
			return 0, errFilledUp
		}
	}
	return g.Writer.Write(p)
}

func (s *Store) archive(to *backupfile.Writer, name, path string) error {
	file, err := s.opts.FS.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return to.Add(name, info.Size(), file)
}

// clearLeftovers removes what a crash has left of a backup or a restore. The folder must be locked.
func (s *Store) clearLeftovers() {
	if _, err := s.opts.FS.Stat(s.opts.FS.PathJoin(s.opts.Dir, restoreName, dbName)); err == nil {
		s.opts.Logger.Warn("a restore into the data folder did not finish, and is discarded", "dir", s.opts.Dir)
	}
	s.removeLeftover(backupName)
	s.removeLeftover(restoreName)
}

func (s *Store) removeLeftover(name string) {
	if err := s.opts.FS.RemoveAll(s.opts.FS.PathJoin(s.opts.Dir, name)); err != nil {
		s.opts.Logger.Warn("a temporary folder could not be removed", "cause", err)
	}
}
