package doctor

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Local returns this machine, as this process sees it.
func Local() (Machine, error) {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return Machine{}, fmt.Errorf("read the open-file limit: %w", err)
	}
	return Machine{Root: os.DirFS("/"), PageSize: uint64(os.Getpagesize()), OpenFiles: files.Max, Uring: tryUring()}, nil
}

// tryUring makes a ring, since a seccomp filter can forbid what the kernel's version and settings allow.
func tryUring() error {
	var params [15]uint64 // struct io_uring_params
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, 1, uintptr(unsafe.Pointer(&params)), 0)
	if errno != 0 {
		return errno
	}
	return unix.Close(int(fd))
}
