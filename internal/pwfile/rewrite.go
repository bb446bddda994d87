package pwfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Rewrite replaces a file's text with the result of edit, encoded as UTF-8. A reader sees either
// the old file or the new one. Concurrent calls run one after another, even from different
// processes. The file's mode and owner are preserved, and so is a symbolic link to it. If create is
// set, a missing file is created with mode 0600.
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

// lock opens the file and locks it. Closing the file releases the lock.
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
		// The previous holder of the lock has probably replaced the file. If so, lock the new file.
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
	temp, err := os.CreateTemp(folder, ".weir-passwd-*")
	if err != nil {
		return fmt.Errorf("cannot write its replacement in the folder %s: %w", folder, cause(err))
	}
	if err = errors.Join(fill(temp, text, old), temp.Close()); err == nil {
		err = os.Rename(temp.Name(), target)
	}
	if errors.Is(err, syscall.EBUSY) {
		err = errors.New("it is mounted by itself, so it cannot be replaced in one step; mount its folder instead")
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp.Name()))
	}
	entries, err := os.Open(folder)
	if err != nil {
		return err
	}
	defer entries.Close()
	return entries.Sync()
}

func fill(temp *os.File, text string, old fs.FileInfo) error {
	if owner, ok := old.Sys().(*syscall.Stat_t); ok {
		if err := temp.Chown(int(owner.Uid), int(owner.Gid)); err != nil {
			return fmt.Errorf("cannot keep its owner and group: %w; run this as its owner, or as root", cause(err))
		}
	}
	if err := temp.Chmod(old.Mode().Perm()); err != nil {
		return err
	}
	if _, err := temp.WriteString(text); err != nil {
		return err
	}
	return temp.Sync()
}

// cause strips the operation and the path from an error.
func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
