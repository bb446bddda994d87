package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// FormatVersion covers the keys, the values and Pebble's own format. It stands in a plain
// file, so that a newer folder is refused before anything in it is touched.
const FormatVersion = 1

const (
	formatName = "FORMAT"
	formatText = "weir store format %d\n"
	lockName   = "LOCK"
	dbName     = "db"
)

// folder is the data folder around the database.
type folder struct {
	fs  vfs.FS
	dir string
}

func (f folder) path(name string) string { return f.fs.PathJoin(f.dir, name) }

func (f folder) lock() (io.Closer, error) {
	err := f.create(f.dir)
	var lock io.Closer
	if err == nil {
		lock, err = f.fs.Lock(f.path(lockName))
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("it is not writable (%w); fix that, or name another folder", pathErr.Err)
	}
	if err != nil {
		return nil, errors.New("it is locked: another broker is using it; stop that one, or name another folder")
	}
	return lock, nil
}

// create makes dir and its missing parents, so that they outlast a power cut.
func (f folder) create(dir string) error {
	parent := f.fs.PathDir(dir)
	if _, err := f.fs.Stat(dir); !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := f.create(parent); err != nil {
		return err
	}
	if err := f.fs.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return f.sync(parent)
}

func (f folder) sync(dir string) error {
	d, err := f.fs.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// checkFormat reports whether the folder holds a store, and refuses one it cannot read.
func (f folder) checkFormat() (exists bool, err error) {
	file, err := f.fs.Open(f.path(formatName))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	text, err := io.ReadAll(io.LimitReader(file, 256))
	if err := errors.Join(err, file.Close()); err != nil {
		return false, err
	}
	var version int
	if _, err := fmt.Sscanf(string(text), strings.TrimSpace(formatText), &version); err != nil || version < 1 {
		return false, fmt.Errorf("its %s file reads %.40q, which is not a Weir store's; name another folder", formatName, text)
	}
	if version > FormatVersion {
		return false, fmt.Errorf("it has store format %d, which is newer than this release's %d; upgrade weir", version, FormatVersion)
	}
	return true, nil
}

func (f folder) writeFormat() error {
	temp := f.path(formatName + ".tmp")
	file, err := f.fs.Create(temp, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(file, formatText, FormatVersion)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := f.fs.Rename(temp, f.path(formatName)); err != nil {
		return err
	}
	return f.sync(f.dir)
}
