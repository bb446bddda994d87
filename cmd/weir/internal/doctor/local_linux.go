package doctor

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/uring"
)

// Local returns this machine, as this process sees it.
func Local() (Machine, error) {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return Machine{}, fmt.Errorf("read the open-file limit: %w", err)
	}
	return Machine{Root: os.DirFS("/"), PageSize: uint64(os.Getpagesize()), OpenFiles: files.Max, Uring: tryUring()}, nil
}

// tryUring starts the driver, since a seccomp filter can forbid what the kernel's version and settings allow.
func tryUring() error {
	d, err := uring.New(1)
	if err != nil {
		return err
	}
	return d.Close()
}
