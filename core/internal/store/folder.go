package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// FormatVersion is the version of the keys, the values, the commit log and Pebble's own format. It is stored in a plain file, so that
// a folder from a newer release is refused before anything in it is changed.
const FormatVersion = 2

// replicaFormatVersion is the version of a cluster node's store. Format 2 adds only the commit log, which a replica does
// not have, so a node's store stays readable by the first release.
const replicaFormatVersion = 1

const (
	formatName = "FORMAT"
	formatText = "weir store format %d\n"
	// replicaText marks the store of a cluster node. It differs from formatText so that a release without cluster
	// support refuses the folder.
	replicaText = "weir replica format %d of node %s\n"
	lockName    = "LOCK"
	dbName      = "db"
)

// folder is the data folder, which holds the database in db/, the FORMAT file and the lock file.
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
		return nil, errors.New("it is locked: another broker is using it, or weir store check is; stop that one, or name another folder")
	}
	return closers{lock, registerLock(f.dir)}, nil
}

// create creates dir and its missing parents, and syncs them so that they survive a power cut.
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

// storeFormat is the content of the FORMAT file. The zero value stands for a missing file.
type storeFormat struct {
	version int
	// node is the name of the cluster node if the store is a replica.
	node string
}

func (f storeFormat) exists() bool { return f.version != 0 }

// readFormat reads the FORMAT file. It returns an error for a format that this release cannot read.
func (f folder) readFormat() (format storeFormat, err error) {
	file, err := f.fs.Open(f.path(formatName))
	if errors.Is(err, fs.ErrNotExist) {
		return storeFormat{}, nil
	}
	if err != nil {
		return storeFormat{}, err
	}
	text, err := io.ReadAll(io.LimitReader(file, 256))
	if err := errors.Join(err, file.Close()); err != nil {
		return storeFormat{}, err
	}
	if _, err = fmt.Sscanf(string(text), strings.TrimSpace(formatText), &format.version); err != nil {
		_, err = fmt.Sscanf(string(text), strings.TrimSpace(replicaText), &format.version, &format.node)
	}
	if err != nil || format.version < 1 {
		return storeFormat{}, &Problem{formatName, fmt.Sprintf("reads %.40q, which is not a Weir store's", text)}
	}
	if format.version > FormatVersion {
		return storeFormat{}, fmt.Errorf("its %s file has store format %d, which is newer than this release's %d; upgrade weir",
			formatName, format.version, FormatVersion)
	}
	return format, nil
}

// checkNode returns an error unless the store belongs to the given cluster node, or to a single broker if node is empty.
func (f folder) checkNode(node string) error {
	format, _ := f.readFormat()
	switch stored := format.node; {
	case !format.exists() || stored == node:
		return nil
	case stored == "":
		return errors.New("it is a single broker's, and the cluster would not have its sessions and messages; give the node a new folder")
	case node == "":
		return fmt.Errorf("it is that of the cluster node %s; start it with the cluster's settings, or make a single broker's folder of it with \"weir store check --salvage\"", stored)
	default:
		return fmt.Errorf("it is that of the cluster node %s, not %s; start it under that name, or give this node a new folder", stored, node)
	}
}

// restoreInterrupted reports whether a restore stopped after moving db/ into place, but before moving FORMAT.
func (f folder) restoreInterrupted() bool {
	_, placed := f.fs.Stat(f.path(formatName))
	_, staged := f.fs.Stat(f.fs.PathJoin(f.dir, restoreName, formatName))
	return placed != nil && staged == nil
}

func (f folder) writeFormat(format storeFormat) error {
	temp := f.path(formatName + ".tmp")
	file, err := f.fs.Create(temp, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if format.node == "" {
		_, err = fmt.Fprintf(file, formatText, format.version)
	} else {
		_, err = fmt.Fprintf(file, replicaText, format.version, format.node)
	}
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := f.fs.Rename(temp, f.path(formatName)); err != nil {
		return err
	}
	return f.sync(f.dir)
}
