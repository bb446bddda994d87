package socket

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// Prepare makes a new descriptor non-blocking, and prevents child processes from inheriting it.
func Prepare(fd int) error {
	unix.CloseOnExec(fd)
	return unix.SetNonblock(fd, true)
}

func accept(listener int) (int, unix.Sockaddr, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, peer, err := unix.Accept(listener)
	if err != nil {
		return 0, nil, err
	}
	if err := Prepare(fd); err != nil {
		return 0, nil, errors.Join(err, unix.Close(fd))
	}
	return fd, peer, nil
}

func result(n int, err error) (int, unix.Errno) {
	errno, _ := errors.AsType[unix.Errno](err)
	return n, errno
}

// Read reads the available input, without blocking.
func Read(fd int, p []byte) (int, unix.Errno) { return result(unix.Read(fd, p)) }

// Writer writes to sockets. It is not safe for concurrent use.
type Writer struct{}

func (*Writer) write(fd int, bufs [][]byte) (int, unix.Errno) { return result(unix.Writev(fd, bufs)) }
