// Package fdtest lets a test run out of file descriptors. The limit applies to the whole process,
// so such a test must not run in parallel with others.
package fdtest

import (
	"os"
	"sync"
	"syscall"
	"testing"
)

// Limit sets the limit on open files until the test ends.
func Limit(t testing.TB, n uint64) {
	t.Helper()
	var old syscall.Rlimit
	set := func(limit syscall.Rlimit) {
		if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
			t.Fatal(err)
		}
	}
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &old); err != nil {
		t.Fatal(err)
	}
	set(syscall.Rlimit{Cur: n, Max: old.Max})
	t.Cleanup(func() { set(old) })
}

// Exhaust opens files until no descriptor is left. release closes them.
func Exhaust(t testing.TB) (release func()) {
	var files []*os.File
	for f, err := os.Open(os.DevNull); err == nil; f, err = os.Open(os.DevNull) {
		files = append(files, f)
	}
	release = sync.OnceFunc(func() {
		for _, f := range files {
			_ = f.Close() // nothing was written
		}
	})
	t.Cleanup(release)
	return release
}

// Open returns the open descriptors among the first n. It works even when no descriptor is free.
func Open(n int) (fds []int) {
	for fd := range n {
		if syscall.Fstat(fd, new(syscall.Stat_t)) == nil {
			fds = append(fds, fd)
		}
	}
	return fds
}
