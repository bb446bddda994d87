package store

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/core/internal/store/dbfiles"
)

// The test cuts the power before syncs and changes to a folder, also while the store opens. Any of the unsynced
// blocks may survive.
func TestNoPowerCutIsTakenForDamage(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		var mu sync.Mutex
		var cuts []*vfs.MemFS
		mem, random := vfs.NewCrashableMem(), rand.New(rand.NewPCG(seed, 2))
		points := []errorfs.OpKind{errorfs.OpFileSync, errorfs.OpFileSyncData, errorfs.OpCreate, errorfs.OpRename, errorfs.OpRemove, errorfs.OpReuseForWrite}
		fs := errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
			mu.Lock()
			defer mu.Unlock()
			if slices.Contains(points, op.Kind) && random.IntN(3) == 0 {
				cuts = append(cuts, mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: random.IntN(101), RNG: random}))
			}
			return nil
		}))
		w := newWorkload(t, fs, seed)
		for _, between := range []func(){func() { w.checkpoint(t) }, w.flush, w.flush, w.compact, func() { w.restart(fs) }, w.stop} {
			w.run(8)
			w.adoptAndReturn()
			between()
		}
		for _, cut := range cuts {
			reopenAfterCut(t, folder{cut, w.opts.Dir})
		}
	})
}

func TestAManifestIsOnDiskBeforeItIsNamed(t *testing.T) {
	mem, named := vfs.NewCrashableMem(), 0
	start(t, errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if _, number, _ := strings.Cut(op.Path, ".MANIFEST-"); op.Kind == errorfs.OpCreate && number != "" {
			named++
			_, err := mem.CrashClone(vfs.CrashCloneCfg{}).Stat("/a/data/db/MANIFEST-" + number)
			return err
		}
		return nil
	})))
	if named == 0 {
		t.Error("no manifest was named")
	}
}

// reopenAfterCut checks that the folder has no problems, and that dbfiles reads the same rows as Pebble.
func reopenAfterCut(t *testing.T, f folder) {
	t.Helper()
	found, err := f.examine(t.Context(), noLimits, nil)
	if len(found.Problems) > 0 {
		t.Fatal(found.Problems, imageOf(t, f).named(""))
	}
	read := rows{}
	if err == nil {
		files, err := dbfiles.Inspect(f.fs, f.path(dbName), noLimits.tables)
		must(t, err)
		must(t, files.Scan(dbfiles.Changes{}, func(_ string, key, value []byte) error {
			read[string(key)] = string(value)
			return nil
		}))
		read = read.withLog(t, f)
	}
	all, err := openRows(t, f)
	if err != nil || !maps.Equal(all, read) {
		t.Fatalf("Pebble finds %d rows, and the check %d: %v", len(all), len(read), err)
	}
}

// A power cut may keep any blocks of the last frame, such as its end without its start.
func TestATornCommitOpensAlthoughItsEndHasSurvived(t *testing.T) {
	mem := vfs.NewMem()
	w := newWorkload(t, mem, 1)
	w.run(10)
	f, acknowledged := folder{mem, w.opts.Dir}, w.last()
	before, end := imageOf(t, f), w.log.End().Offset
	w.adoptAndReturn()
	files, segment := maps.Clone(before), slices.Max(before.named(commitlog.Suffix))
	files[segment] = imageOf(t, f)[segment]
	clear(files[segment][end:][:20])
	if all, err := openRows(t, files.writeTo(t, scratchFolder(t))); err != nil || !maps.Equal(all, acknowledged) {
		t.Fatal(len(all), err)
	}
	if all, _ := salvaged(t, files); !maps.Equal(all.normalized(), acknowledged.normalized()) {
		t.Error("a salvage has a part of the torn commit")
	}
}
