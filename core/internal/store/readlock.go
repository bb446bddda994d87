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

// lockedHere has the folders that this process has locked. To the kernel a process never conflicts
// with itself, and closing any descriptor of a file gives up its lock.
var lockedHere sync.Map

type lockNote string

func noteOf(dir string) lockNote {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	}
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	return lockNote(dir)
}

func noteLock(dir string) lockNote {
	note := noteOf(dir)
	lockedHere.Store(note, nil)
	return note
}

func (n lockNote) Close() error {
	lockedHere.Delete(n)
	return nil
}

// lockForReading keeps brokers out of a folder on the real file system, and writes nothing.
func (f folder) lockForReading() (io.Closer, error) {
	inUse := errors.New("a broker is using it; stop that first")
	if _, locked := lockedHere.Load(noteOf(f.dir)); locked {
		return nil, inUse
	}
	file, err := os.Open(f.path(lockName))
	if errors.Is(err, fs.ErrNotExist) { // a copy, or no data folder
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
