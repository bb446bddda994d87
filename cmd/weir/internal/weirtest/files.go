package weirtest

import (
	"os"
	"syscall"
	"testing"
)

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// WriteFile replaces a file in one step, makes it executable, and returns its path.
func WriteFile(t testing.TB, path, text string) string {
	t.Helper()
	// A process that another test forks now would inherit the open file, and running the file would fail with ETXTBSY.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	Must(t, os.WriteFile(path+".new", []byte(text), 0o700))
	Must(t, os.Rename(path+".new", path))
	return path
}
