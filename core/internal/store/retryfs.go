package store

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// retryFS is the file system that Pebble uses. It hides most write errors from Pebble, which treats any error on its
// log or manifest as fatal, sometimes with a panic, and retries a failed flush without a pause.
//
//   - A call that lacks disk space or a file descriptor is retried until it succeeds.
//   - A write to a table that lacks disk space returns its error after a pause. Pebble then deletes the table, which
//     frees space that the log may need, and starts again.
//   - Any other write error fails the store, and the call never returns. That includes every failed fsync of the log,
//     because the kernel may have dropped the pages and would report the next fsync as a success.
//
// Errors on files outside the database, such as a backup's, are returned unchanged.
type retryFS struct {
	vfs.FS
	store *Store
	db    string
}

const (
	retryPause = 100 * time.Millisecond
	tablePause = time.Second
)

func isNoSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

func isNoDescriptor(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

func (d *retryFS) inDatabase(name string) bool { return name == d.db || d.PathDir(name) == d.db }

// halt fails the store and blocks for ever, so that Pebble never sees the error.
func (d *retryFS) halt(err error) {
	d.store.Fail(err)
	select {}
}

// wait pauses after a call has lacked disk space or a descriptor. A store that is still being opened has no clients
// to keep connected, so it fails instead.
func (d *retryFS) wait(err error, pause time.Duration) {
	if !d.store.opened.Load() {
		d.halt(explainShortage(err))
	}
	if isNoSpace(err) {
		d.store.NoteNoSpace()
	}
	d.store.lastShortage.Store(&err)
	select {
	case <-time.After(pause):
	case <-d.store.failed:
		d.halt(err)
	}
}

func explainShortage(err error) error {
	if isNoSpace(err) {
		return fmt.Errorf("%w; make room on its disk", err)
	}
	return fmt.Errorf("%w; raise the limit on open files", err)
}

// retryWrite makes a call that writes to the named file. Within the database, it returns an error only for a table.
func (d *retryFS) retryWrite(name string, call func() error) error {
	for {
		switch err := call(); {
		case err == nil || !d.inDatabase(name):
			return err
		case isNoSpace(err) && isTable(name):
			d.wait(err, tablePause)
			return err
		case isNoSpace(err) || isNoDescriptor(err):
			d.wait(err, retryPause)
		default:
			d.halt(err)
		}
	}
}

func isTable(name string) bool { return strings.HasSuffix(name, ".sst") }

// retryRead makes a call that changes nothing, and retries it while there is no free descriptor.
func retryRead[T any](d *retryFS, name string, call func() (T, error)) (T, error) {
	for {
		result, err := call()
		if !isNoDescriptor(err) || !d.inDatabase(name) {
			return result, err
		}
		d.wait(err, retryPause)
	}
}

func (d *retryFS) Create(name string, category vfs.DiskWriteCategory) (file vfs.File, err error) {
	err = d.retryWrite(name, func() (err error) {
		file, err = d.FS.Create(name, category)
		return err
	})
	return d.wrap(name, file, err)
}

// ReuseForWrite creates a new file if the old one cannot be reused. dropOldLogs may have deleted the old file to free
// space.
func (d *retryFS) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := d.FS.ReuseForWrite(from, to, category)
	if err != nil {
		_ = d.Remove(from) // if this fails, the next start removes the file
		return d.Create(to, category)
	}
	return d.wrap(to, file, nil)
}

func (d *retryFS) Rename(from, to string) error {
	return d.retryWrite(to, func() error { return d.FS.Rename(from, to) })
}

func (d *retryFS) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	return retryRead(d, name, func() (vfs.File, error) { return d.FS.Open(name, options...) })
}

func (d *retryFS) OpenDir(name string) (vfs.File, error) {
	dir, err := retryRead(d, name, func() (vfs.File, error) { return d.FS.OpenDir(name) })
	return d.wrap(name, dir, err)
}

func (d *retryFS) List(name string) ([]string, error) {
	return retryRead(d, name, func() ([]string, error) { return d.FS.List(name) })
}

// GetDiskUsage counts the reserve as free space.
func (d *retryFS) GetDiskUsage(name string) (vfs.DiskUsage, error) {
	usage, err := d.FS.GetDiskUsage(name)
	usage.AvailBytes += d.store.space.reserve.bytes()
	return usage, err
}

func (d *retryFS) Unwrap() vfs.FS { return d.FS }

func (d *retryFS) wrap(name string, file vfs.File, err error) (vfs.File, error) {
	if err != nil || !d.inDatabase(name) {
		return file, err
	}
	return &retryFile{file, d, name}, nil
}

type retryFile struct {
	vfs.File
	fs   *retryFS
	name string
}

func (f *retryFile) Write(p []byte) (written int, err error) {
	err = f.fs.retryWrite(f.name, func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}

func (f *retryFile) WriteAt(p []byte, offset int64) (written int, err error) {
	err = f.fs.retryWrite(f.name, func() error {
		n, err := f.File.WriteAt(p[written:], offset+int64(written))
		written += n
		return err
	})
	return written, err
}

func (f *retryFile) Sync() error     { return f.synced(f.File.Sync()) }
func (f *retryFile) SyncData() error { return f.synced(f.File.SyncData()) }

func (f *retryFile) SyncTo(length int64) (full bool, err error) {
	full, err = f.File.SyncTo(length)
	return full, f.synced(err)
}

func (f *retryFile) synced(err error) error {
	switch {
	case err == nil:
	case isNoSpace(err) && isTable(f.name):
		f.fs.wait(err, tablePause)
	default:
		f.fs.halt(fmt.Errorf("fsync of %s: %w", f.name, err))
	}
	return err
}
