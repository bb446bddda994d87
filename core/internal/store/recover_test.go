package store

import (
	"errors"
	"maps"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/weirmq/weir/core/internal/store/commitlog"
)

// asFormat1 creates a data folder as the first release leaves it: with these rows in Pebble's log, and no commit log.
func (all rows) asFormat1(t *testing.T, fs vfs.FS) folder {
	t.Helper()
	opts := options(fs, "/a/data")
	opts.Node = "n" // a replica has that format too
	s, err := Open(opts)
	must(t, err)
	s.put(t, all)
	f := folder{fs, opts.Dir}
	must(t, errors.Join(s.Close(), f.writeFormat(storeFormat{version: 1})))
	return f
}

func TestTheUpgradeFromFormat1SurvivesACrashAtAnyPoint(t *testing.T) {
	want, random := smallRows(), rand.New(rand.NewPCG(1, 1))
	mem := vfs.NewCrashableMem()
	f := want.asFormat1(t, mem)
	// upgrade opens the store, and returns what a kill or a power cut would have left before each write.
	upgrade := func(mem *vfs.MemFS, survival ...int) (crashes []*vfs.MemFS) {
		var mu sync.Mutex
		all, err := openRows(t, folder{errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
			mu.Lock()
			defer mu.Unlock()
			for _, percent := range survival {
				if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
					crashes = append(crashes, mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: percent, RNG: random}))
				}
			}
			return nil
		})), f.dir})
		format, _ := folder{mem, f.dir}.readFormat()
		if err != nil || !maps.Equal(all, want) || format.version != 2 {
			t.Fatalf("%d of %d rows, in format %d: %v", len(all), len(want), format.version, err)
		}
		return crashes
	}
	formats := map[int]int{}
	for _, crashed := range upgrade(mem, 0, 50, 100) {
		format, err := folder{crashed, f.dir}.readFormat()
		must(t, err)
		formats[format.version]++
		again := upgrade(crashed, 50)
		upgrade(again[random.IntN(len(again))])
	}
	if formats[1] == 0 || formats[2] == 0 {
		t.Errorf("the crashes have left the formats %v", formats)
	}
}

func TestALostPayloadIsReportedAndSalvagedAround(t *testing.T) {
	mem, random := vfs.NewMem(), rand.NewChaCha8([32]byte{})
	s := startSized(t, mem, smallLog)
	s.commit(Session{Queue: 1, ClientID: "a"})
	for range 9 { // three to a segment
		s.enqueue(1, randomMessage(random, 12_000))
	}
	must(t, s.Close())
	s.db, s.log, s.lock = nil, nil, nil
	files := imageOf(t, folder{mem, s.opts.Dir})
	segment := files.named(commitlog.Suffix)[1]
	number, _, _ := strings.Cut(segment, "-")
	defer func(usual limits) { startLimits = usual }(startLimits)
	for _, startLimits = range []limits{noLimits, {}} {
		for how, lost := range map[string]int64{"missing": 3, "cut": 2, "flipped": 1} {
			damaged := files.corrupted(segment, how, 18_000)
			f := damaged.writeTo(t, scratchFolder(t))
			s, err := Open(options(f.fs, f.dir))
			if err == nil && how == "flipped" && startLimits != noLimits { // a large store finds this only when it reads
				_, _, err = s.ReadQueue(1, 1, 9, 1<<20)
				must(t, s.Close())
			}
			if err == nil || !strings.Contains(err.Error(), number) || !strings.Contains(err.Error(), "weir store check") {
				t.Errorf("%s: %v", how, err)
			}
			if _, found := salvaged(t, damaged); found.Queued != 9-lost || !namesFile(found.Problems[0].File, segment) {
				t.Errorf("%s: %d are left, after %v", how, found.Queued, found.Problems)
			}
		}
	}
}

func TestPebbleWithoutItsLastCheckpointIsRefused(t *testing.T) {
	mem := vfs.NewMem()
	s := start(t, mem)
	f := folder{mem, s.opts.Dir}
	s.commit(Session{Queue: 1})
	s.enqueue(1, message("t", 1))
	s.commit(onlyRotate{})
	s.commit(Will{ClientID: "a", Message: message("t", 1)})
	must(t, s.syncPebble())
	before := imageOf(t, f)
	s.checkpoint(t)
	s.trimmer.stop()
	files := imageOf(t, f)
	for _, name := range append(before.named(".log"), marks[0]) {
		files[name] = before[name]
	}
	if _, err := openRows(t, files.writeTo(t, scratchFolder(t))); err == nil || !strings.Contains(err.Error(), "has lost its end") {
		t.Error(err)
	}
}

// onlyRotate is like endSegment, but makes no checkpoint due.
type onlyRotate struct{ fixedWeight }

func (onlyRotate) apply(b *batch) { b.rotate() }
