package store

import (
	"maps"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestOldMessagesDoNotKeepTheSegmentsAroundThem(t *testing.T) {
	fs, random := vfs.NewCrashableMem(), rand.NewChaCha8([32]byte{})
	s := startSized(t, fs, smallLog)
	s.commit(Session{Queue: 1}, Session{Queue: 2}, Session{Queue: 3})
	var delivered []Record
	for i := range 200 {
		if i%10 == 0 {
			s.commit(&Publish{Message: randomMessage(random, 2000), Targets: []Target{{Queue: 2}, {Queue: 3}}[:1+i%20/10]})
		}
		delivered = append(delivered, s.enqueue(1, randomMessage(random, 2000)))
	}
	s.checkpoint(t)
	if len(s.log.Files()) < 10 {
		t.Fatalf("the backlog takes only %d segments", len(s.log.Files()))
	}
	s.commit(delivered...)
	want := s.rows(t)
	s.awaitTrimmed(t)
	if s = startSized(t, fs.CrashClone(vfs.CrashCloneCfg{}), smallLog); !maps.Equal(s.rows(t), want) || s.pebbleKeys(t, payloadSpace) != 0 {
		t.Error("the old messages have changed")
	}
}

// usageFS reports a given amount of free space.
type usageFS struct {
	vfs.FS
	free atomic.Uint64
}

func (fs *usageFS) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: fs.free.Load()}, nil
}

func TestANearlyFullDiskGetsBackTheSpaceOfManySparseSegments(t *testing.T) {
	fs, random := &usageFS{FS: vfs.NewMem()}, rand.NewChaCha8([32]byte{})
	fs.free.Store(1 << 30)
	opts := options(fs, "/a/data")
	opts.LogSizes, opts.MinFree = smallLog, 1<<20
	s, err := Open(opts)
	must(t, err)
	s.Start()
	defer s.Close()
	s.commit(Session{Queue: 1}, Session{Queue: 2})
	var delivered []Record
	for range 3 * maxCounted { // two of these make a segment
		s.enqueue(2, randomMessage(random, 3000))
		s.enqueue(2, randomMessage(random, 3000))
		delivered = append(delivered, s.enqueue(1, randomMessage(random, 12_000)))
	}
	s.checkpoint(t)
	fs.free.Store(100 << 10)
	s.commit(delivered...)
	s.awaitTrimmed(t)
	if entries, _, err := s.ReadQueue(2, 1, 1000, 1<<30); !s.DiskFull() || len(entries) != 6*maxCounted {
		t.Errorf("%d entries are left: %v", len(entries), err)
	}
}
