package store

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func options(fs vfs.FS, dir string) Options {
	return Options{FS: fs, Dir: dir, MinFree: 1, Logger: slog.New(slog.DiscardHandler)}
}

func start(t *testing.T, fs vfs.FS) *Store {
	t.Helper()
	return startSized(t, fs, defaultLogSizes)
}

func startSized(t *testing.T, fs vfs.FS, sizes LogSizes) *Store {
	t.Helper()
	opts := options(fs, "/a/data")
	opts.LogSizes = sizes
	s, err := Open(opts)
	must(t, err)
	s.Start()
	t.Cleanup(func() { _ = s.Close() })
	return s
}

type signal chan struct{}

func (s signal) Wake() { close(s) }

func (s *Store) commit(records ...Record) {
	done := make(signal)
	s.Notify(s.Append(records...), done)
	<-done
}

// countKeys counts the keys in each key space, and the bytes of all values.
func (s *Store) countKeys(t *testing.T) (keys map[string]int, size int) {
	t.Helper()
	keys = map[string]int{}
	for key, value := range s.rows(t) {
		keys[key[:1]]++
		size += len(value)
	}
	return keys, size
}

func (s *Store) awaitKeys(t *testing.T, want map[string]int) {
	t.Helper()
	mqtttest.Eventually(t, fmt.Sprint("the keys are ", want), func() bool {
		keys, _ := s.countKeys(t)
		return maps.Equal(keys, want)
	})
}

func message(topic string, size int) *Message {
	return (&Message{Topic: []byte(topic), Payload: bytes.Repeat([]byte("x"), size), QoS: 2}).Keep()
}

func TestAFannedOutPayloadIsStoredOnceAndFreedWithItsLastEntry(t *testing.T) {
	s := start(t, vfs.NewMem())
	p := &Publish{Message: message("t", 100_000), Targets: []Target{{Queue: 1}, {Queue: 2}, {Queue: 3}, {Queue: 99}}}
	s.commit(Session{Queue: 1}, Session{Queue: 2}, Group{Queue: 3}, p)
	if _, size := s.countKeys(t); size > 101_000 || p.Targets[3].Ref.Stored() {
		t.Fatalf("%d bytes, %+v", size, p.Targets)
	}

	s.commit(&Progress{Queue: 1, Released: []Ref{p.Targets[0].Ref}}, DeleteQueue{Queue: 2}, &Progress{Queue: 2, Removed: []Ref{p.Targets[1].Ref}})
	s.awaitKeys(t, map[string]int{"n": 1, "o": 2, "p": 2, "q": 2, "b": 1, "c": 1})
	s.commit(&Progress{Queue: 1, Removed: []Ref{p.Targets[0].Ref.AfterRelease()}})
	entries, _, err := s.ReadQueue(3, 1, 1, 1)
	if err != nil || len(entries) != 1 || len(entries[0].Message.Payload) != 100_000 {
		t.Fatal(len(entries), err)
	}
	s.commit(&Progress{Queue: 3, Removed: []Ref{entries[0].Ref}})
	s.awaitKeys(t, map[string]int{"n": 1, "o": 2, "p": 2})
}

func TestALargeQueueIsDeletedInStepsThatSurviveACrash(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := start(t, fs)
	records := []Record{Session{Queue: 1}, Session{Queue: 2}, ReceivedID{Queue: 1, PacketID: 1}}
	for range 5 * cleanupBatch {
		records = append(records, &Publish{Message: message("t", 1), Targets: []Target{{Queue: 1}, {Queue: 2}}})
	}
	s.commit(records[:len(records)-10]...)
	s.checkpoint(t)
	s.commit(records[len(records)-10:]...)
	s.commit(DeleteQueue{Queue: 1}, DeleteQueue{Queue: 2})
	s = start(t, fs.CrashClone(vfs.CrashCloneCfg{}))
	s.awaitKeys(t, map[string]int{"n": 1})
	if id := s.NewQueue(); id != 3 {
		t.Errorf("the next queue is %d", id)
	}
}

func TestExpiredRetainedMessagesLeaveNothing(t *testing.T) {
	s := start(t, vfs.NewMem())
	var records []Record
	for i := range 3 * cleanupBatch {
		m := message(fmt.Sprint("t/", i), 1)
		m.ExpiresAt = Time(1000 + i%2)
		records = append(records, &Publish{Message: m, RetainSeq: uint64(i + 1)})
	}
	s.commit(records...)
	s.commit(sweep{1000}, &Publish{Message: message("t/0", 1), RetainSeq: 9999})
	s.awaitKeys(t, map[string]int{"n": 1, "r": 3*cleanupBatch/2 + 1, "x": 3 * cleanupBatch / 2})
	s.Maintain(1001)
	s.awaitKeys(t, map[string]int{"n": 1, "r": 1})
	mqtttest.Eventually(t, "the count follows", func() bool { return s.Retained() == 1 })
}

func TestReadRetainedJumpsOverOtherBranches(t *testing.T) {
	s := start(t, vfs.NewMem())
	var records []Record
	for i := range 3 * maxPageKeys {
		records = append(records, &Publish{Message: message(fmt.Sprintf("%d/%d", i%3, i), 1), RetainSeq: uint64(i + 1)})
	}
	s.commit(records...)
	found, next, err := s.ReadRetained(RetainedQuery{Filter: "+/5000", RetainSeq: 1 << 20}, 1<<20)
	if err != nil || next != "" || len(found) != 1 || string(found[0].Topic) != "2/5000" {
		t.Errorf("%v, next %q, %v", found, next, err)
	}
}

func TestAFailedSyncIsNeverDurable(t *testing.T) {
	var broken atomic.Bool
	s := start(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if broken.Load() && (op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData) {
			return errors.New("bad sector")
		}
		return nil
	})))
	broken.Store(true)
	lsn := s.Append(Session{Queue: 1})
	<-s.Failed()
	if err := s.Close(); s.Durable() >= lsn || err == nil || !strings.Contains(err.Error(), "bad sector") {
		t.Errorf("durable %d of %d, %v", s.Durable(), lsn, err)
	}
}

func TestUnusableFolders(t *testing.T) {
	write := func(name, text string) func(string) {
		return func(dir string) { must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600)) }
	}
	for want, prepare := range map[string]func(dir string){
		"format 3, which is newer": write(formatName, "weir store format 3\n"),
		"not a Weir store's":       write(formatName, "something else"),
		"db is missing":            write(formatName, "weir store format 1\n"),
		"not writable":             func(dir string) { must(t, os.Mkdir(filepath.Join(dir, lockName), 0o700)) },
		"another broker is using it": func(dir string) {
			s, err := Open(options(nil, dir))
			must(t, err)
			t.Cleanup(func() { must(t, s.Close()) })
		},
	} {
		dir := t.TempDir()
		prepare(dir)
		if _, err := Open(options(nil, dir)); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), dir) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestADamagedRecordIsReported(t *testing.T) {
	s := start(t, vfs.NewMem())
	s.commit(Session{Queue: 1})
	must(t, s.db.Set(entryKey(nil, 1, 1, 0), []byte{0, 9, 0, 0, 0, 1, 0, 200}, nil))
	if _, _, err := s.ReadQueue(1, 1, 1, 100); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Error(err)
	}
}

func TestReadersShareALargeMessage(t *testing.T) {
	s := start(t, vfs.NewMem())
	s.commit(Session{Queue: 1}, Session{Queue: 2}, &Publish{Message: message("t", LargeMessage), RetainSeq: 1, Targets: []Target{{Queue: 1}, {Queue: 2}}})
	s.checkpoint(t)
	var queued, retained [2]*Message
	for i := range 2 {
		entries, _, err := s.ReadQueue(QueueID(i+1), 1, 1, 1)
		must(t, err)
		found, _, err := s.ReadRetained(RetainedQuery{Filter: "t", RetainSeq: 1}, 1)
		must(t, err)
		queued[i], retained[i] = entries[0].Message, found[0]
	}
	if queued[0] != queued[1] || retained[0] != retained[1] {
		t.Error("each reader got a copy")
	}
}

// payloadsInPebble makes a store keep large payloads as it keeps small ones, and as a replica does.
var payloadsInPebble = LogSizes{Segment: 16 << 20, QuietSegment: 1 << 20, Recent: 64 << 20, Step: 1 << 20, Payload: 1 << 30}

func TestADrainedOrDeletedBacklogGivesItsSpaceBack(t *testing.T) {
	testsize.FullOnly(t)
	s := startSized(t, vfs.NewMem(), payloadsInPebble)
	s.commit(Session{Queue: 1}, Session{Queue: 2}, Session{Queue: 3})
	drain, random := &Progress{Queue: 1}, rand.NewChaCha8([32]byte{})
	for range 400 {
		m := message("t", 64<<10)
		_, _ = random.Read(m.Payload)
		shared := &Publish{Message: m, Targets: []Target{{Queue: 1}, {Queue: 2}}}
		s.commit(shared, &Publish{Message: m, Targets: []Target{{Queue: 3}}})
		drain.Removed = append(drain.Removed, shared.Targets[0].Ref)
	}
	s.checkpoint(t)
	must(t, s.db.Flush())
	s.commit(DeleteQueue{Queue: 2}, DeleteQueue{Queue: 3})
	s.awaitKeys(t, map[string]int{"n": 1, "o": 1, "p": 1, "q": 400, "b": 400, "c": 400})
	s.commit(drain)
	mqtttest.Eventually(t, "the tables are nearly empty", func() bool { return s.db.Metrics().Total().TablesSize < 1<<20 })
}

type fullFS struct{ vfs.FS }

func (fullFS) GetDiskUsage(string) (vfs.DiskUsage, error) { return vfs.DiskUsage{}, nil }

func TestAFullDiskReclaimsTheSpaceOfManySmallDeletions(t *testing.T) {
	s := startSized(t, fullFS{vfs.NewMem()}, payloadsInPebble)
	var deletions []Record
	for i, random := QueueID(1), rand.NewChaCha8([32]byte{}); i <= 100; i++ {
		m := message(fmt.Sprint(i), 64<<10)
		_, _ = random.Read(m.Payload)
		p := &Publish{Message: m, RetainSeq: uint64(i), Targets: []Target{{Queue: i}}}
		s.commit(Session{Queue: i}, p)
		deletions = append(deletions, &Progress{Queue: i, Removed: []Ref{p.Targets[0].Ref}}, &Publish{Message: message(fmt.Sprint(i), 0), RetainSeq: 1000})
	}
	s.checkpoint(t)
	must(t, s.db.Flush())
	s.commit(deletions...)
	s.Maintain(1)
	mqtttest.Eventually(t, "the tables are nearly empty", func() bool { return s.db.Metrics().Total().TablesSize < 1<<20 })
}

func TestClearedRetainedMessagesGiveTheirSpaceBack(t *testing.T) {
	testsize.FullOnly(t)
	s := start(t, vfs.NewMem())
	var deletions []Record
	for i, random := uint64(1), rand.NewChaCha8([32]byte{}); i <= 80; i++ {
		m := message(fmt.Sprint(i), 256<<10)
		_, _ = random.Read(m.Payload)
		s.commit(&Publish{Message: m, RetainSeq: i})
		deletions = append(deletions, &Publish{Message: message(fmt.Sprint(i), 0), RetainSeq: 1000})
	}
	must(t, s.db.Flush())
	s.commit(deletions...)
	for range freedSeconds {
		s.Maintain(1)
	}
	mqtttest.Eventually(t, "the tables are nearly empty", func() bool { return s.db.Metrics().Total().TablesSize < 1<<20 })
}

func TestEntriesAreCountedWhereAPositionLacksTheirNumber(t *testing.T) {
	fs := vfs.NewMem()
	s := start(t, fs)
	s.commit(Session{Queue: 1}, Session{Queue: 2}, Session{Queue: 3})
	for range 3 {
		s.commit(&Publish{Message: message("t", 1), Targets: []Target{{Queue: 1}, {Queue: 2}}})
	}
	s.commit(&Progress{Queue: 1, Removed: []Ref{{Seq: 2, Body: 2, Size: 66}}})
	s.checkpoint(t)
	for _, queue := range []QueueID{1, 3} {
		key := idKey(nil, positionSpace, queue)
		_, err := get(s.db, key, func(d *decoder) { must(t, s.db.Set(key, d.b[:len(d.b)-2], nil)) })
		must(t, err)
	}
	before := s.Queued()
	must(t, s.Close())
	s.db, s.log, s.lock = nil, nil, nil
	s = start(t, fs)
	if before != 5 || s.Queued() != 5 {
		t.Errorf("%d entries before, and %d after", before, s.Queued())
	}
}
