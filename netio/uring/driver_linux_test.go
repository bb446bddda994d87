package uring

import (
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestSizes(t *testing.T) {
	for name, sizes := range map[string][2]uintptr{
		"io_uring_params":  {unsafe.Sizeof(params{}), 120},
		"io_uring_sqe":     {unsafe.Sizeof(sqe{}), 64},
		"io_uring_cqe":     {unsafe.Sizeof(cqe{}), 16},
		"io_uring_buf_reg": {unsafe.Sizeof(bufferRingParams{}), 40},
		"io_uring_buf":     {unsafe.Sizeof(bufferEntry{}), 16},
	} {
		if sizes[0] != sizes[1] {
			t.Errorf("%s has %d bytes, want %d", name, sizes[0], sizes[1])
		}
	}
	if size := unsafe.Sizeof(conn{}); size > 112 {
		t.Errorf("a connection has grown to %d bytes", size)
	}
}

func TestRefusalsNameTheirCause(t *testing.T) {
	for _, c := range []struct {
		errno          unix.Errno
		disabled, want string
	}{
		{unix.EPERM, "2", "kernel.io_uring_disabled is 2"},
		{unix.EPERM, "1", "kernel.io_uring_disabled is 1"},
		{unix.EPERM, "0", "seccomp"},
		{unix.EPERM, "", "seccomp"},
		{unix.EACCES, "0", "SELinux"},
		{unix.ENOSYS, "", "built without"},
		{unix.EINVAL, "", "Linux 6.1, and this is 5.15.0"},
		{unix.ENOMEM, "0", "RLIMIT_MEMLOCK"},
	} {
		if got := explain(c.errno, c.disabled, "5.15.0"); !strings.Contains(got, c.want) {
			t.Errorf("%v with io_uring_disabled %q is explained as %q", c.errno, c.disabled, got)
		}
	}
}

func TestKernelReleasesAreCompared(t *testing.T) {
	for release, want := range map[string]bool{"6.1.0-18-amd64": false, "6.8-rc1": true, "6.18.4": true, "7.0.1": true, "5.15.0": false, "": false} {
		if atLeast(release, 6, 8) != want {
			t.Errorf("%q: want %v", release, want)
		}
	}
}
