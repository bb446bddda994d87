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

// storeBuilder creates a store in a data folder, from a backup or a salvage. It works in the subfolder restoreName,
// and finally moves db/ and then FORMAT into place. That is safe against a crash: Open treats a folder without db/ as
// new, and completes a folder that only lacks FORMAT.
type storeBuilder struct {
	folder
	// root keeps all writes inside the folder, even if it contains symbolic links to other places.
	root *os.Root
}

// buildStore calls fill to create a store in restoreName, and then moves that store into dir. If it fails, it leaves
// no part of the new store in dir.
func buildStore(dir string, fill func(storeBuilder) error) error {
	b := storeBuilder{folder: folder{vfs.Default, dir}}
	_, missing := os.Lstat(dir)
	if info, err := os.Lstat(b.path(lockName)); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("data folder %s: its %s is not a plain file; remove that", dir, lockName)
	}
	lock, err := b.lock()
	if err != nil {
		return fmt.Errorf("data folder %s: %w", dir, err)
	}
	defer lock.Close()
	if b.root, err = os.OpenRoot(dir); err != nil {
		return err
	}
	defer b.root.Close()
	if err := errors.Join(b.chownToFolderUser(lockName), b.checkNoStore()); err != nil {
		return fmt.Errorf("data folder %s: %w", dir, err)
	}
	if err = errors.Join(b.build(fill), b.root.RemoveAll(restoreName)); err != nil && missing != nil {
		// Remove the folder that this call created. That fails, as it should, if it has other files by now.
		_, _ = b.root.Remove(lockName), os.Remove(dir)
	}
	return err
}

func (b storeBuilder) staged() folder { return folder{b.fs, b.path(restoreName)} }

func (b storeBuilder) checkNoStore() error {
	for _, name := range []string{formatName, dbName} {
		switch _, err := b.root.Lstat(name); {
		case err == nil:
			return fmt.Errorf("it already holds a store; move %s and %s/ out of it, or name another folder", formatName, dbName)
		case !errors.Is(err, fs.ErrNotExist):
			return err
		}
	}
	return nil
}

func (b storeBuilder) build(fill func(storeBuilder) error) error {
	db := filepath.Join(restoreName, dbName)
	if err := errors.Join(b.root.RemoveAll(restoreName), b.root.MkdirAll(db, 0o700)); err != nil {
		return err
	}
	if err := fill(b); err != nil {
		return err
	}
	if err := errors.Join(b.chownToFolderUser(restoreName), b.sync(b.path(db)), b.sync(b.path(restoreName))); err != nil {
		return err
	}
	for _, name := range []string{dbName, formatName} {
		if err := errors.Join(b.root.Rename(filepath.Join(restoreName, name), name), b.sync(b.dir)); err != nil {
			return errors.Join(err, b.root.RemoveAll(formatName), b.root.RemoveAll(dbName))
		}
	}
	return nil
}

// chownToFolderUser gives the files that were created as root to the user that the data folder belongs to, since that
// user will run the broker.
func (b storeBuilder) chownToFolderUser(name string) error {
	info, err := b.root.Stat(".")
	if err != nil {
		return err
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok || stat.Uid == 0 || os.Geteuid() != 0 {
		return nil
	}
	return fs.WalkDir(b.root.FS(), name, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return b.root.Lchown(path, int(stat.Uid), int(stat.Gid))
	})
}
