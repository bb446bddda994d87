package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/internal/backupfile"
)

// A backup holds the database's tables, but not its write-ahead log. Pebble's Checkpoint copies the log while it is
// being written. In a recycled log file, the copy can overtake the writer and then fall behind again, which leaves a
// gap that Pebble rejects as corruption. So a backup flushes the memtables first, and leaves the log out. Tables
// change only by whole batches, so they hold what a crash could have left.
//
// A single broker's backup also holds the segments of the commit log, up to a commit that is later than the tables.

var (
	// ErrBackupRunning is returned by Backup while another backup is running.
	ErrBackupRunning = errors.New("another backup is running; try again when it has ended")
	// ErrClosed is returned by Backup if the store is closing.
	ErrClosed = errors.New("the broker is stopping")

	errFilledUp = errors.New("the data folder's disk is nearly full; make room, or write the archive to another disk")
)

// The subfolders of the data folder in which a backup and a restore are assembled.
const (
	backupName  = "backup.tmp"
	restoreName = "restore.tmp"
)

// backups allows one backup at a time.
type backups struct {
	mu      sync.Mutex
	closed  bool
	running *backup
	// logs is locked while a backup collects its files. That keeps dropOldLogs from deleting the flushed logs that
	// Pebble copies, and the trimmer from moving the start of the commit log or removing a segment.
	logs sync.RWMutex
}

type backup struct {
	cancel context.CancelCauseFunc
	done   chan struct{} // closed once the backup has stopped using the database and removed its files
}

// Backup writes an archive of everything that was durable when it was called. Commits continue meanwhile. A backup
// that is refused writes nothing to w. If w blocks, that delays neither Close nor the freeing of a full disk.
func (s *Store) Backup(ctx context.Context, w io.Writer) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	b := &backup{cancel, make(chan struct{})}
	if err := s.backups.begin(b); err != nil {
		return err
	}
	out, in := io.Pipe()
	end := func(err error) {
		if errors.Is(err, io.EOF) { // io.Copy would take EOF for success
			err = io.ErrUnexpectedEOF
		}
		in.CloseWithError(err)
	}
	context.AfterFunc(ctx, func() { end(context.Cause(ctx)) })
	go func() {
		err := errors.New("the store has failed") // the result if a fatal error in Pebble ends this goroutine
		defer func() {
			s.removeLeftover(backupName)
			s.backups.end()
			end(err)
		}()
		err = s.writeBackup(ctx, in)
		if ctx.Err() != nil {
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

// endBackups cancels the running backup and waits for it, so that Close can close the database.
func (s *Store) endBackups() {
	if b := s.backups.interrupt(ErrClosed); b != nil {
		s.await(b)
	}
}

func (s *Store) await(b *backup) {
	select {
	case <-b.done:
	case <-s.failed: // after a failure, a call into Pebble may never return
	}
}

func (s *Store) writeBackup(ctx context.Context, w io.Writer) error {
	archive := backupfile.NewWriter(&spaceGuard{Writer: w, opts: &s.opts}, time.Now())
	fs := s.opts.FS
	dir := fs.PathJoin(s.opts.Dir, backupName, dbName)
	newest, err := s.collectFiles(ctx, dir)
	if err != nil {
		return err
	}
	names, err := fs.List(dir)
	if err != nil {
		return err
	}
	slices.Sort(names)
	if err := s.archive(archive, formatName, fs.PathJoin(s.opts.Dir, formatName), wholeFile); err != nil {
		return err
	}
	for _, name := range names {
		path := fs.PathJoin(dir, name)
		if name == newest.name {
			err = s.archive(archive, dbName+"/"+name, path, newest.length)
		} else if !strings.HasSuffix(name, ".log") {
			err = s.archive(archive, dbName+"/"+name, path, wholeFile)
		}
		// Remove each file at once: it may be the last hard link to a table that has been compacted since.
		if err := errors.Join(err, fs.Remove(path)); err != nil {
			return err
		}
	}
	return archive.Finish()
}

// growingFile is a file of which a backup holds only the first length bytes.
type growingFile struct {
	name   string
	length int64
}

// collectFiles links or copies the files of a backup into dir. It returns the newest segment, if there is a commit log.
func (s *Store) collectFiles(ctx context.Context, dir string) (newest growingFile, err error) {
	if !s.survives(nil) {
		return newest, s.err
	}
	if err := s.checkBackupSpace(); err != nil {
		return newest, err
	}
	s.backups.logs.Lock()
	defer s.backups.logs.Unlock()
	flushed, err := s.db.AsyncFlush()
	if err != nil {
		return newest, err
	}
	select {
	case <-flushed:
	case <-ctx.Done():
		return newest, context.Cause(ctx)
	case <-s.failed:
		return newest, s.err
	}
	if err := s.db.Checkpoint(dir); err != nil || s.log == nil {
		return newest, err
	}
	fs, end := s.opts.FS, s.log.End()
	for _, file := range s.log.Files() {
		if file.Number > end.Segment {
			break
		}
		newest = growingFile{file.Name(), int64(end.Offset)}
		if err := vfs.LinkOrCopy(fs, fs.PathJoin(s.opts.Dir, dbName, newest.name), fs.PathJoin(dir, newest.name)); err != nil {
			return newest, err
		}
	}
	return newest, nil
}

// checkBackupSpace creates the backup's subfolder, and refuses a backup that would bring the free space below MinFree.
func (s *Store) checkBackupSpace() error {
	fs, f := s.opts.FS, folder{s.opts.FS, s.opts.Dir}
	if err := errors.Join(fs.RemoveAll(f.path(backupName)), fs.MkdirAll(f.path(backupName), 0o700)); err != nil {
		return err
	}
	// The flush writes tables and starts a new log, the checkpoint copies that log, and spaceGuard needs its margin.
	metrics := s.db.Metrics()
	need := metrics.WAL.Size + 4*memTableSize
	// If the file system has no hard links, the tables and segments are copied too. The probe links Pebble's own LOCK
	// file, which Pebble does not open again.
	if fs.Link(fs.PathJoin(f.path(dbName), lockName), fs.PathJoin(f.path(backupName), "link")) != nil {
		need += uint64(s.Size())
	}
	if usage, err := fs.GetDiskUsage(s.opts.Dir); err == nil && usage.AvailBytes < need+uint64(s.opts.MinFree) {
		return fmt.Errorf("a backup needs %d MiB beyond min_free_disk (%d MiB), and the data folder's disk has %d MiB free; "+
			"make room, or stop the broker and copy the folder", need>>20, s.opts.MinFree>>20, usage.AvailBytes>>20)
	}
	return nil
}

// spaceGuard ends a backup before the disk is so full that the store refuses messages. The archive may be written to
// the same disk, and fill it faster than Maintain would notice.
type spaceGuard struct {
	io.Writer
	opts      *Options
	unchecked int
}

func (g *spaceGuard) Write(p []byte) (int, error) {
	g.unchecked += len(p)
	if g.unchecked >= 1<<20 {
		g.unchecked = 0
		if usage, err := g.opts.FS.GetDiskUsage(g.opts.Dir); err == nil && usage.AvailBytes < uint64(g.opts.MinFree)+memTableSize {
			return 0, errFilledUp
		}
	}
	return g.Writer.Write(p)
}

const wholeFile = math.MaxInt64

// archive adds a file to the archive, up to the given length.
func (s *Store) archive(to *backupfile.Writer, name, path string, length int64) error {
	file, err := s.opts.FS.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return to.Add(name, min(info.Size(), length), file)
}

// clearLeftovers removes the files of a backup or restore that a crash interrupted. The folder must be locked.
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
