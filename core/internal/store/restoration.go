package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// restoration fills a data folder, from a backup or a salvage. All happens in restoreName until db/ is
// moved out of it: Open takes a folder without db/ as new, and completes one whose FORMAT has yet to follow.
type restoration struct {
	folder
	// root keeps the work inside the folder, whatever links its owner may have put there.
	root *os.Root
}

// buildStore has fill make a store in restoreName, and moves that into place. If it fails, dir has
// no more of a store than before.
func buildStore(dir string, fill func(restoration) error) error {
	r := restoration{folder: folder{vfs.Default, dir}}
	_, missing := os.Lstat(dir)
	if info, err := os.Lstat(r.path(lockName)); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("data folder %s: its %s is not a plain file; remove that", dir, lockName)
	}
	lock, err := r.lock()
	if err != nil {
		return fmt.Errorf("data folder %s: %w", dir, err)
	}
	defer lock.Close()
	if r.root, err = os.OpenRoot(dir); err != nil {
		return err
	}
	defer r.root.Close()
	if err := errors.Join(r.handOver(lockName), r.checkVacant()); err != nil {
		return fmt.Errorf("data folder %s: %w", dir, err)
	}
	if err = errors.Join(r.build(fill), r.root.RemoveAll(restoreName)); err != nil && missing != nil {
		_, _ = r.root.Remove(lockName), os.Remove(dir) // unless it has more by now
	}
	return err
}

func (r restoration) staged() folder { return folder{r.fs, r.path(restoreName)} }

func (r restoration) checkVacant() error {
	for _, name := range []string{formatName, dbName} {
		switch _, err := r.root.Lstat(name); {
		case err == nil:
			return fmt.Errorf("it already holds a store; move %s and %s/ out of it, or name another folder", formatName, dbName)
		case !errors.Is(err, fs.ErrNotExist):
			return err
		}
	}
	return nil
}

func (r restoration) build(fill func(restoration) error) error {
	db := filepath.Join(restoreName, dbName)
	if err := errors.Join(r.root.RemoveAll(restoreName), r.root.MkdirAll(db, 0o700)); err != nil {
		return err
	}
	if err := fill(r); err != nil {
		return err
	}
	if err := errors.Join(r.handOver(restoreName), r.sync(r.path(db)), r.sync(r.path(restoreName))); err != nil {
		return err
	}
	for _, name := range []string{dbName, formatName} {
		if err := errors.Join(r.root.Rename(filepath.Join(restoreName, name), name), r.sync(r.dir)); err != nil {
			return errors.Join(err, r.root.RemoveAll(formatName), r.root.RemoveAll(dbName))
		}
	}
	return nil
}

// handOver gives what root has made to the owner of the data folder, who will run the broker.
func (r restoration) handOver(name string) error {
	info, err := r.root.Stat(".")
	if err != nil {
		return err
	}
	owner, ok := info.Sys().(*syscall.Stat_t)
	if !ok || owner.Uid == 0 || os.Geteuid() != 0 {
		return nil
	}
	return fs.WalkDir(r.root.FS(), name, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return r.root.Lchown(path, int(owner.Uid), int(owner.Gid))
	})
}
