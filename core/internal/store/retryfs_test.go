package store

import (
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/internal/mqtttest"
)

// faultyDisk fails the given kinds of call on files whose path contains a given string, while on is set.
type faultyDisk struct {
	mem  *vfs.MemFS
	fs   vfs.FS
	on   atomic.Bool
	hits atomic.Int64
}

func newFaultyDisk(part string, errno syscall.Errno, kinds ...errorfs.OpKind) *faultyDisk {
	d := &faultyDisk{mem: vfs.NewCrashableMem()}
	d.fs = errorfs.Wrap(d.mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		for _, kind := range kinds {
			if d.on.Load() && op.Kind == kind && strings.Contains(op.Path, part) {
				d.hits.Add(1)
				return &os.PathError{Op: "write", Path: op.Path, Err: errno}
			}
		}
		return nil
	}))
	return d
}

var syncs = []errorfs.OpKind{errorfs.OpFileSync, errorfs.OpFileSyncData}

// feed appends large retained messages, so that Pebble flushes and starts new logs, until done returns true or the
// store fails.
func feed(s *Store, done func() bool) (n int64, last LSN) {
	for !done() {
		if s.Durable() >= last && n < 100 {
			n++
			last = s.Append(&Publish{Message: message(fmt.Sprint("t/", n), 1<<20), RetainSeq: uint64(n)})
		}
		select {
		case <-s.Failed():
			return n, last
		case <-time.After(time.Millisecond):
		}
	}
	return n, last
}

func TestAShortageAnywhereIsWaitedOut(t *testing.T) {
	for name, d := range map[string]*faultyDisk{
		"room for the log":        newFaultyDisk(".log", syscall.ENOSPC, errorfs.OpFileWrite),
		"room for a new log":      newFaultyDisk(".log", syscall.ENOSPC, errorfs.OpCreate),
		"room for a commit":       newFaultyDisk(commitlog.Suffix, syscall.ENOSPC, errorfs.OpFileWriteAt),
		"room for a new segment":  newFaultyDisk(commitlog.Suffix, syscall.ENOSPC, errorfs.OpCreate),
		"room for a table":        newFaultyDisk(".sst", syscall.ENOSPC, errorfs.OpFileWrite),
		"room at a table's fsync": newFaultyDisk(".sst", syscall.ENOSPC, syncs...),
		"quota for the manifest":  newFaultyDisk("MANIFEST", syscall.EDQUOT, errorfs.OpFileWrite),
		"a descriptor":            newFaultyDisk("db/", syscall.EMFILE, errorfs.OpCreate, errorfs.OpOpen),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, d.fs)
			d.on.Store(true)
			n, last := feed(s, func() bool { return d.hits.Load() >= 2 })
			s.Maintain(0)
			if s.DiskFull() == (name == "a descriptor") {
				t.Errorf("DiskFull is %v", s.DiskFull())
			}
			d.on.Store(false)
			mqtttest.Eventually(t, "all is committed, and the disk has room", func() bool {
				s.Maintain(0)
				return s.Durable() >= last && !s.DiskFull()
			})
			if got := start(t, d.mem.CrashClone(vfs.CrashCloneCfg{})).Retained(); got != n {
				t.Errorf("%d of %d messages are there after a power cut", got, n)
			}
		})
	}
}

func TestAnyOtherFailedWriteFailsTheStore(t *testing.T) {
	for name, d := range map[string]*faultyDisk{
		"the log":                  newFaultyDisk(".log", syscall.EIO, errorfs.OpFileWrite),
		"the log's fsync":          newFaultyDisk(".log", syscall.EIO, syncs...),
		"room at the log's fsync":  newFaultyDisk(".log", syscall.ENOSPC, syncs...),
		"a new log":                newFaultyDisk(".log", syscall.EROFS, errorfs.OpCreate),
		"a commit":                 newFaultyDisk(commitlog.Suffix, syscall.EIO, errorfs.OpFileWriteAt),
		"a commit's fsync":         newFaultyDisk(commitlog.Suffix, syscall.EIO, syncs...),
		"room at a commit's fsync": newFaultyDisk(commitlog.Suffix, syscall.ENOSPC, syncs...),
		"a new segment":            newFaultyDisk(commitlog.Suffix, syscall.EROFS, errorfs.OpCreate),
		"a table":                  newFaultyDisk(".sst", syscall.EIO, errorfs.OpFileWrite),
		"a table's fsync":          newFaultyDisk(".sst", syscall.EIO, syncs...),
		"the manifest's fsync":     newFaultyDisk("MANIFEST", syscall.EIO, syncs...),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, d.fs)
			d.on.Store(true)
			n, last := feed(s, func() bool { return false })
			d.on.Store(false) // a second fsync would now succeed, as it does on Linux
			if err := s.Close(); err == nil || !strings.Contains(err.Error(), "/a/data/db/") {
				t.Errorf("Close returned %v", err)
			}
			if s.Durable() < last {
				n--
			}
			if got := start(t, d.mem.CrashClone(vfs.CrashCloneCfg{})).Retained(); got < n {
				t.Errorf("%d messages were durable, and %d are there", n, got)
			}
		})
	}
}

func TestAFullDiskBlocksNeitherOpenNorClose(t *testing.T) {
	d := newFaultyDisk("db/", syscall.ENOSPC, errorfs.OpFileWrite, errorfs.OpFileWriteAt)
	s := start(t, d.fs)
	d.on.Store(true)
	lsn := s.Append(Session{Queue: 1})
	if err := s.Close(); s.Durable() >= lsn || err == nil || !strings.Contains(err.Error(), "make room") {
		t.Errorf("durable %d of %d, %v", s.Durable(), lsn, err)
	}
	if _, err := Open(options(d.fs, "/b")); err == nil || !strings.Contains(err.Error(), "make room") {
		t.Errorf("Open returned %v", err)
	}
}

// Reclaiming space starts a new log. If the disk has no room for that when the store fails, the call never returns.
func TestAFullDiskDoesNotBlockTheStopOfAReplica(t *testing.T) {
	t.Parallel()
	d := newFaultyDisk(".log", syscall.ENOSPC, errorfs.OpCreate)
	s, err := Open(options(d.fs, "/a/data"))
	must(t, err)
	replica := s.Replicate()
	d.on.Store(true)
	mqtttest.Eventually(t, "the reclaimer waits for room", func() bool {
		s.NoteNoSpace()
		s.Maintain(0)
		return d.hits.Load() > 0
	})
	defer s.BeginShutdown()()
	var stopped atomic.Bool
	go func() {
		replica.Stop()
		stopped.Store(true)
	}()
	mqtttest.Eventually(t, "the replica has stopped", stopped.Load)
	if err := s.Close(); err == nil || !strings.Contains(err.Error(), "make room") {
		t.Errorf("Close returned %v", err)
	}
}
