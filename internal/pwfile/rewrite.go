package pwfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Rewrite replaces a file's text with what edit makes of it, as UTF-8. A reader sees the old file or
// the new one, and concurrent calls take turns, also from other processes. The mode and the owner
// stay, and so does a symbolic link. If create is set, a missing file is made with mode 0600.
func Rewrite(path string, create bool, edit func(text string) (string, error)) error {
	file, info, err := lock(path, create)
	if err != nil {
		return fmt.Errorf("password file %s: %w", path, cause(err))
	}
	defer file.Close()
	text, err := read(path)
	if err != nil {
		return err
	}
	edited, err := edit(text)
	if err != nil || edited == text {
		return err
	}
	if err := swap(path, edited, info); err != nil {
		return fmt.Errorf("password file %s: %w", path, err)
	}
	return nil
}

// lock holds the file until it is closed.
func lock(path string, create bool) (*os.File, fs.FileInfo, error) {
	flags := os.O_RDWR
	if create {
		flags |= os.O_CREATE
	}
	for {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			return nil, nil, errors.New("it is not a regular file")
		}
		file, err := os.OpenFile(path, flags, 0o600)
		if err != nil {
			return nil, nil, err
		}
		errLock := syscall.Flock(int(file.Fd()), syscall.LOCK_EX)
		held, err := file.Stat()
		if err := errors.Join(errLock, err); err != nil {
			file.Close()
			return nil, nil, err
		}
		// Whoever had the lock before has probably put another file in this one's place.
		if current, err := os.Stat(path); err == nil && os.SameFile(held, current) {
			return file, held, nil
		}
		file.Close()
	}
}

func swap(path, text string, old fs.FileInfo) error {
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	folder := filepath.Dir(target)
	draft, err := os.CreateTemp(folder, ".weir-passwd-*")
	if err != nil {
		return fmt.Errorf("cannot write its replacement in the folder %s: %w", folder, cause(err))
	}
	if err = errors.Join(fill(draft, text, old), draft.Close()); err == nil {
		err = os.Rename(draft.Name(), target)
	}
	if errors.Is(err, syscall.EBUSY) {
		err = errors.New("it is mounted by itself, so it cannot be replaced in one step; mount its folder instead")
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	entries, err := os.Open(folder)
	if err != nil {
		return err
	}
	defer entries.Close()
	return entries.Sync()
}

func fill(draft *os.File, text string, old fs.FileInfo) error {
	if owner, ok := old.Sys().(*syscall.Stat_t); ok {
		if err := draft.Chown(int(owner.Uid), int(owner.Gid)); err != nil {
			return fmt.Errorf("cannot keep its owner and group: %w; run this as its owner, or as root", cause(err))
		}
	}
	if err := draft.Chmod(old.Mode().Perm()); err != nil {
		return err
	}
	if _, err := draft.WriteString(text); err != nil {
		return err
	}
	return draft.Sync()
}

// cause leaves out the operation and the path.
func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
