package uring

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/socket"
)

func newDriver(loops int) (netio.Driver, error) {
	multishots := newMultishotAccepts()
	d, err := socket.NewDriver(loops, func(state *socket.LoopState) (socket.Loop, error) { return startLoop(state, multishots, loops) })
	if call, ok := errors.AsType[*os.SyscallError](err); ok {
		if cause := explain(call.Err, sysctl("kernel/io_uring_disabled"), sysctl("kernel/osrelease")); cause != "" {
			return nil, fmt.Errorf("%s (%w)", cause, call)
		}
	}
	return d, err
}

// explain names the likely cause of a failure to start a ring, or returns "".
func explain(err error, disabled, release string) string {
	switch {
	case errors.Is(err, unix.EPERM) && (disabled == "1" || disabled == "2"):
		return "kernel.io_uring_disabled is " + disabled
	case errors.Is(err, unix.EPERM):
		return "a seccomp filter forbids io_uring, as that of a container often does"
	case errors.Is(err, unix.EACCES):
		return "a security module such as SELinux or AppArmor forbids io_uring"
	case errors.Is(err, unix.ENOSYS):
		return "the kernel was built without io_uring, or a seccomp filter hides it"
	case errors.Is(err, unix.EINVAL):
		return "the kernel is too old or lacks a feature: the driver needs Linux 6.1, and this is " + release
	case errors.Is(err, unix.ENOMEM):
		return "each event loop needs 128 KiB of locked memory; raise RLIMIT_MEMLOCK (ulimit -l) or use fewer loops"
	}
	return ""
}

func atLeast(release string, major, minor int) bool {
	var has [2]int
	_, err := fmt.Sscanf(release, "%d.%d", &has[0], &has[1])
	return err == nil && (has[0] > major || has[0] == major && has[1] >= minor)
}

// sysctl returns a setting of the kernel, or "" if it cannot be read.
func sysctl(name string) string {
	text, _ := os.ReadFile("/proc/sys/" + name)
	return strings.TrimSpace(string(text))
}
