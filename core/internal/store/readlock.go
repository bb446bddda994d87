package store

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
)

// lockedHere has the folders that this process has locked. File locks cannot tell that: a process never conflicts
// with its own lock, and closing any descriptor of the file releases the lock.
var lockedHere sync.Map

// lockedPath is a key of lockedHere: a folder's absolute path, without symbolic links. Close removes the key.
type lockedPath string

func lockedPathOf(dir string) lockedPath {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	}
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	return lockedPath(dir)
}

func registerLock(dir string) lockedPath {
	key := lockedPathOf(dir)
	lockedHere.Store(key, nil)
	return key
}

func (n lockedPath) Close() error {
	lockedHere.Delete(n)
	return nil
}

// lockForReading takes a read lock on a folder of the real file system, which keeps brokers out. It writes nothing.
func (f folder) lockForReading() (io.Closer, error) {
	inUse := errors.New("a broker is using it; stop that first")
	if _, locked := lockedHere.Load(lockedPathOf(f.dir)); locked {
		return nil, inUse
	}
	file, err := os.Open(f.path(lockName))
	if errors.Is(err, fs.ErrNotExist) { // the folder is a copy without a lock file, or is not a data folder
		return closers{}, nil
	} else if err != nil {
		return nil, err
	}
	err = syscall.FcntlFlock(file.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_RDLCK})
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EACCES) {
		err = inUse
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
