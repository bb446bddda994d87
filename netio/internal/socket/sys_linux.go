package socket

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The sockets never block, so reads and writes use raw system calls, which skip the Go scheduler's
// bookkeeping. They use package syscall because the raw calls in package unix add two stack frames.

func accept(fd int) (int, unix.Sockaddr, error) {
	return unix.Accept4(fd, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
}

// Read reads the available input, without blocking.
func Read(fd int, p []byte) (int, unix.Errno) {
	n, _, errno := syscall.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), 0, 0, 0)
	return int(n), errno
}

// Writer writes to sockets. It is not safe for concurrent use.
type Writer struct{ vectors [maxVectors]unix.Iovec }

func (w *Writer) write(fd int, bufs [][]byte) (int, unix.Errno) {
	if len(bufs) == 1 {
		p := bufs[0]
		n, _, errno := syscall.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
		return int(n), errno
	}
	for i, b := range bufs {
		w.vectors[i].Base = unsafe.SliceData(b)
		w.vectors[i].SetLen(len(b))
	}
	msg := unix.Msghdr{Iov: &w.vectors[0]}
	msg.SetIovlen(len(bufs))
	n, _, errno := syscall.RawSyscall(unix.SYS_SENDMSG, uintptr(fd), uintptr(unsafe.Pointer(&msg)), unix.MSG_NOSIGNAL)
	clear(w.vectors[:len(bufs)])
	return int(n), errno
}
