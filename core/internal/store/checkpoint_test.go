package store

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/internal/mqtttest"
)

// smallLog makes checkpoints frequent.
var smallLog = LogSizes{Segment: 32 << 10, QuietSegment: 1 << 10, Recent: 64 << 10, Step: 1 << 10, Payload: 1 << 10}

// pebbleKeys counts the keys of one space that Pebble has.
func (s *Store) pebbleKeys(t *testing.T, space byte) (n int) {
	t.Helper()
	must(t, scan(s.db, []byte{space}, []byte{space + 1}, func([]byte, *decoder) bool { n++; return true }))
	return n
}

// enqueue commits a message for one queue, and returns the record that removes it.
func (s *Store) enqueue(q QueueID, m *Message) *Progress {
	p := &Publish{Message: m, Targets: []Target{{Queue: q}}}
	s.commit(p)
	return &Progress{Queue: q, Removed: []Ref{p.Targets[0].Ref}}
}

func randomMessage(random io.Reader, size int) *Message {
	m := message("t", size)
	_, _ = random.Read(m.Payload)
	return m
}

// awaitTrimmed runs the store's clock until the commit log has only its current segment.
func (s *Store) awaitTrimmed(t *testing.T) {
	t.Helper()
	mqtttest.Eventually(t, "one segment is left", func() bool {
		s.Maintain(1)
		return len(s.log.Files()) == 1
	})
}

func TestAMessageThatIsSoonAcknowledgedNeverReachesPebble(t *testing.T) {
	s := startSized(t, vfs.NewMem(), smallLog)
	s.commit(Session{Queue: 1}, Session{Queue: 2})
	s.enqueue(2, message("t", 10))
	before := s.db.Metrics().WAL.BytesIn
	for range 1000 {
		s.commit(s.enqueue(1, message("t", 500)))
	}
	written := s.db.Metrics().WAL.BytesIn - before
	if written > 5000 || s.pebbleKeys(t, entrySpace) != 1 {
		t.Errorf("Pebble has been given %d bytes, and has %d entries", written, s.pebbleKeys(t, entrySpace))
	}
	s.awaitTrimmed(t)
}

// countingFS counts the bytes that are written to files.
type countingFS struct {
	vfs.FS
	written atomic.Int64
}

type countedFile struct {
	vfs.File
	fs *countingFS
}

func (fs *countingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := fs.FS.Create(name, category)
	return countedFile{file, fs}, err
}

func (f countedFile) Write(p []byte) (int, error) {
	f.fs.written.Add(int64(len(p)))
	return f.File.Write(p)
}

func (f countedFile) WriteAt(p []byte, offset int64) (int, error) {
	f.fs.written.Add(int64(len(p)))
	return f.File.WriteAt(p, offset)
}

func TestALargePayloadIsWrittenOnceHoweverLongItIsQueued(t *testing.T) {
	const count, size = 100, 20_000
	fs, random := &countingFS{FS: vfs.NewMem()}, rand.NewChaCha8([32]byte{})
	s := startSized(t, fs, smallLog)
	s.commit(Session{Queue: 1}, Session{Queue: 2})
	var sent [][]byte
	for i := range count {
		m := randomMessage(random, size)
		sent = append(sent, m.Payload)
		s.commit(&Publish{Message: m, Targets: []Target{{Queue: 1}, {Queue: 2}}[:1+i%2]})
	}
	must(t, errors.Join(s.db.Flush(), s.Close()))
	s.db, s.log, s.lock = nil, nil, nil
	s = startSized(t, fs, smallLog)
	entries, _, err := s.ReadQueue(1, 1, count, count*size*2)
	must(t, err)
	if !slices.EqualFunc(entries, sent, func(e Entry, payload []byte) bool { return bytes.Equal(e.Message.Payload, payload) }) {
		t.Error("the payloads do not read back")
	}
	if written := fs.written.Load(); written > count*size*11/10 {
		t.Errorf("%d bytes are written", written)
	}
	s.commit(DeleteQueue{Queue: 1}, DeleteQueue{Queue: 2})
	s.awaitTrimmed(t)
}

func TestTheMemoryForRecentEntriesIsBounded(t *testing.T) {
	sizes := smallLog
	sizes.Segment = 1 << 30
	s := startSized(t, vfs.NewMem(), sizes)
	s.commit(Session{Queue: 1})
	var most int
	for range 500 {
		s.commit(&Publish{Message: message("t", 500), Targets: []Target{{Queue: 1}}}, weightProbe{most: &most})
	}
	if entries, _, err := s.ReadQueue(1, 1, 500, 1<<30); most > sizes.Recent+1000 || len(entries) != 500 {
		t.Errorf("the weight reaches %d, and %d entries are read: %v", most, len(entries), err)
	}
}

// weightProbe is a record that notes the highest weight of what is recent.
type weightProbe struct {
	fixedWeight
	most *int
}

func (p weightProbe) apply(b *batch) { *p.most = max(*p.most, b.recent.weight) }

// Each power cut must leave the rows of the last commit, or those of the commit that was under way.
func TestAPowerCutDuringCheckpointsAndTrimsLosesNothing(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		type cut struct {
			fs    *vfs.MemFS
			steps int
		}
		var mu sync.Mutex
		var cuts []cut
		var steps atomic.Int64
		mem, random := vfs.NewCrashableMem(), rand.New(rand.NewPCG(seed, 3))
		fs := errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
			mu.Lock()
			defer mu.Unlock()
			if done := steps.Load(); done > 0 && op.Kind.ReadOrWrite() == errorfs.OpIsWrite && random.IntN(25) == 0 {
				cuts = append(cuts, cut{mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: random.IntN(101), RNG: random}), int(done)})
			}
			return nil
		}))
		w := newWorkloadOn(t, startSized(t, fs, smallLog), seed)
		for range 120 {
			steps.Store(int64(len(w.history)))
			w.run(1)
			w.Maintain(1)
		}
		steps.Store(int64(len(w.history)))
		w.stop()
		for _, c := range cuts {
			f := folder{c.fs, w.opts.Dir}
			found, err := f.examine(t.Context(), noLimits, nil)
			if err != nil || len(found.Problems) > 0 {
				t.Fatal(err, found.Problems)
			}
			all, err := openRows(t, f)
			must(t, err)
			if !slices.ContainsFunc(w.history[c.steps-1:], func(state rows) bool { return maps.Equal(state.live(), all.live()) }) {
				t.Fatalf("after step %d, the store has %d rows that it has not held since", c.steps, len(all))
			}
		}
	})
}

func TestALargeBatchIsSplitOnlyBetweenAppends(t *testing.T) {
	var commits []*vfs.MemFS
	mem := vfs.NewCrashableMem()
	s, err := Open(options(errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWriteAt && strings.HasSuffix(op.Path, commitlog.MarkName) {
			commits = append(commits, mem.CrashClone(vfs.CrashCloneCfg{}))
		}
		return nil
	})), "/a/data"))
	must(t, err)
	commits = nil
	s.Append(Session{Queue: 1})
	for id := range uint16(2) {
		s.Append(&Publish{Message: message("t", maxFrame), Targets: []Target{{Queue: 1}}}, ReceivedID{Queue: 1, PacketID: id + 1})
	}
	s.Start()
	must(t, s.Close())
	for i, crashed := range commits[:2] {
		if keys, _ := start(t, crashed).countKeys(t); keys["q"] != i+1 || keys["o"] != i+2 {
			t.Errorf("commit %d leaves %v", i, keys)
		}
	}
}
