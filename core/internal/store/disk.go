package store

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// disk stands between Pebble and the file system, since Pebble takes any error on its log or
// manifest as fatal, in some places with a panic, and repeats a failed flush without a pause.
//
//   - A call that lacks room or a descriptor is repeated until it succeeds.
//   - A table that lacks room fails after a pause. Pebble deletes it, which the log may need, and starts over.
//   - Any other failure to write fails the store, and the call never returns. That includes each
//     failed fsync of the log: the kernel may have dropped the pages, and would report the next as done.
//
// Files outside the database, such as a backup's, get their errors as they are.
type disk struct {
	vfs.FS
	store *Store
	db    string
}

const (
	retryPause = 100 * time.Millisecond
	tablePause = time.Second
)

func noRoom(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

func noDescriptor(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

func (d *disk) covers(name string) bool { return name == d.db || d.PathDir(name) == d.db }

// halt fails the store, and keeps Pebble from learning of it.
func (d *disk) halt(err error) {
	d.store.Fail(err)
	select {}
}

// wait pauses after a shortage. A store that is being opened has no clients to keep, and gives up.
func (d *disk) wait(err error, pause time.Duration) {
	if !d.store.opened.Load() {
		d.halt(explainShortage(err))
	}
	if noRoom(err) {
		d.store.NoteNoSpace()
	}
	d.store.shortOf.Store(&err)
	select {
	case <-time.After(pause):
	case <-d.store.failed:
		d.halt(err)
	}
}

func explainShortage(err error) error {
	if noRoom(err) {
		return fmt.Errorf("%w; make room on its disk", err)
	}
	return fmt.Errorf("%w; raise the limit on open files", err)
}

// change makes a call that writes to the named file. Only a table's can fail.
func (d *disk) change(name string, call func() error) error {
	for {
		switch err := call(); {
		case err == nil || !d.covers(name):
			return err
		case noRoom(err) && isTable(name):
			d.wait(err, tablePause)
			return err
		case noRoom(err) || noDescriptor(err):
			d.wait(err, retryPause)
		default:
			d.halt(err)
		}
	}
}

func isTable(name string) bool { return strings.HasSuffix(name, ".sst") }

// look makes a call that needs a descriptor, and changes nothing.
func look[T any](d *disk, name string, call func() (T, error)) (T, error) {
	for {
		result, err := call()
		if !noDescriptor(err) || !d.covers(name) {
			return result, err
		}
		d.wait(err, retryPause)
	}
}

func (d *disk) Create(name string, category vfs.DiskWriteCategory) (file vfs.File, err error) {
	err = d.change(name, func() (err error) {
		file, err = d.FS.Create(name, category)
		return err
	})
	return d.watch(name, file, err)
}

// ReuseForWrite falls back on a new file. The old one may have gone for its space; see dropOldLogs.
func (d *disk) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := d.FS.ReuseForWrite(from, to, category)
	if err != nil {
		_ = d.Remove(from) // else the next start does
		return d.Create(to, category)
	}
	return d.watch(to, file, nil)
}

func (d *disk) Rename(from, to string) error {
	return d.change(to, func() error { return d.FS.Rename(from, to) })
}

func (d *disk) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	return look(d, name, func() (vfs.File, error) { return d.FS.Open(name, options...) })
}

func (d *disk) OpenDir(name string) (vfs.File, error) {
	dir, err := look(d, name, func() (vfs.File, error) { return d.FS.OpenDir(name) })
	return d.watch(name, dir, err)
}

func (d *disk) List(name string) ([]string, error) {
	return look(d, name, func() ([]string, error) { return d.FS.List(name) })
}

// GetDiskUsage counts the reserve as free.
func (d *disk) GetDiskUsage(name string) (vfs.DiskUsage, error) {
	usage, err := d.FS.GetDiskUsage(name)
	usage.AvailBytes += d.store.space.reserve.bytes()
	return usage, err
}

func (d *disk) Unwrap() vfs.FS { return d.FS }

func (d *disk) watch(name string, file vfs.File, err error) (vfs.File, error) {
	if err != nil || !d.covers(name) {
		return file, err
	}
	return &diskFile{file, d, name}, nil
}

type diskFile struct {
	vfs.File
	disk *disk
	name string
}

func (f *diskFile) Write(p []byte) (written int, err error) {
	err = f.disk.change(f.name, func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}

func (f *diskFile) Sync() error     { return f.synced(f.File.Sync()) }
func (f *diskFile) SyncData() error { return f.synced(f.File.SyncData()) }

func (f *diskFile) SyncTo(length int64) (full bool, err error) {
	full, err = f.File.SyncTo(length)
	return full, f.synced(err)
}

func (f *diskFile) synced(err error) error {
	switch {
	case err == nil:
	case noRoom(err) && isTable(f.name):
		f.disk.wait(err, tablePause)
	default:
		f.disk.halt(fmt.Errorf("fsync of %s: %w", f.name, err))
	}
	return err
}
