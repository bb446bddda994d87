package store

import (
	"errors"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func TestAStartWithoutDescriptorsFails(t *testing.T) {
	d := newFaultyDisk("MANIFEST", syscall.EMFILE, errorfs.OpOpen)
	newWorkload(t, d.fs, 1).stop()
	d.on.Store(true)
	if _, err := Open(options(d.fs, "/a/data")); !errors.Is(err, syscall.EMFILE) {
		t.Error(err)
	}
}

func TestACompactionThatCannotReadFailsTheStore(t *testing.T) {
	d := newFaultyDisk(".sst", syscall.EIO, errorfs.OpFileReadAt)
	s := start(t, d.fs)
	s.commit(Session{Queue: 1})
	must(t, s.db.Flush())
	s.commit(Session{Queue: 1})
	d.on.Store(true)
	if err := s.guard(func() error { return s.db.Compact(t.Context(), []byte("a"), []byte("z"), false) }); !errors.Is(err, syscall.EIO) {
		t.Fatal(err)
	}
	<-s.Failed()
}
