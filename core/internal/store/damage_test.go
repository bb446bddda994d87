package store

import (
	"bytes"
	goflag "flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/internal/testsize"
)

var (
	damageOnDisk = goflag.Bool("damage.disk", false, "try damage on the real file system")
	damageRounds = goflag.Int("damage.rounds", 3, "stores that get random damage, and power cuts")
	damageSeed   = goflag.Uint64("damage.seed", 0, "the seed of the first of them; 0 is a random one")
)

// marks are the files that record how much of Pebble's log, and of the commit log, is on disk.
var marks = []string{dbName + "/SYNCED", dbName + "/" + commitlog.MarkName}

func scratchFolder(t *testing.T) folder {
	if *damageOnDisk {
		return folder{vfs.Default, t.TempDir()}
	}
	return folder{vfs.NewMem(), "/data"}
}

func eachSeed(t *testing.T, test func(t *testing.T, seed uint64)) {
	first := *damageSeed
	if first == 0 {
		first = rand.Uint64N(1 << 40)
	}
	for seed := first; seed < first+uint64(*damageRounds); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { test(t, seed) })
	}
}

// corruption damages a file's content at an offset. A nil result removes the file.
type corruption func(content []byte, at int) []byte

var corruptions = map[string]corruption{
	"missing": func([]byte, int) []byte { return nil },
	"cut":     func(b []byte, at int) []byte { return b[:at] },
	"flipped": func(b []byte, at int) []byte { b[at] ^= 1 << (at % 7); return b },
	"holed":   func(b []byte, at int) []byte { clear(b[at:min(at+512, len(b))]); return b },
	"zeroed":  func(b []byte, at int) []byte { clear(b[at:]); return b },
}

func (files image) corrupted(name, how string, at int) image {
	files = maps.Clone(files)
	files[name] = corruptions[how](bytes.Clone(files[name]), at)
	if files[name] == nil {
		delete(files, name)
	}
	return files
}

// openRows opens a store and returns its rows, or the error from Open.
func openRows(t *testing.T, f folder) (rows, error) {
	t.Helper()
	s, err := Open(options(f.fs, f.dir))
	if err != nil {
		return nil, err
	}
	defer func() { must(t, s.Close()) }()
	must(t, s.Restore(new(receivedKeys)))
	return s.rows(t), nil
}

// salvaged salvages the files, checks that the new store opens, and returns its rows.
func salvaged(t *testing.T, files image) (rows, Report) {
	t.Helper()
	target := scratchFolder(t)
	found, err := files.writeTo(t, scratchFolder(t)).salvage(t.Context(), target)
	must(t, err)
	all, err := openRows(t, target)
	must(t, err)
	return all, found
}

// checkOpen opens damaged files. If Open fails, the error must name a damaged file, the folder must be unchanged, and
// a salvage must hold only values that were once written. If Open succeeds, the rows must be a state from the
// history, and checkOpen returns how many later steps were silently lost.
func (s sample) checkOpen(t *testing.T, files image, corrupted ...string) (lost int) {
	t.Helper()
	f := files.writeTo(t, scratchFolder(t))
	all, err := openRows(t, f)
	if err == nil {
		lost = s.stepsAfter(all)
		if lost < 0 {
			t.Errorf("%s: the store opens with %d rows that it never held together", corrupted, len(all))
		}
		return lost
	}
	text := err.Error()
	if strings.Contains(text, "newer than this release") && slices.Contains(corrupted, formatName) {
		return 0
	}
	named := slices.ContainsFunc(corrupted, func(name string) bool {
		kind, _, _ := strings.Cut(path.Base(name), ".0") // the full name of a missing marker file cannot be known
		if strings.HasSuffix(name, commitlog.Suffix) {   // nor can a segment's
			kind, _, _ = strings.Cut(kind, "-")
		}
		return strings.Contains(text, kind) || strings.Contains(text, "/*"+path.Ext(name)) ||
			files[name] == nil && strings.HasSuffix(name, ".log") && strings.Contains(text, "log is missing")
	})
	if !named || !strings.Contains(text, "weir store check") {
		t.Errorf("%s: %v", corrupted, err)
	}
	after := imageOf(t, f)
	after[lockName] = files[lockName]
	if files[lockName] == nil {
		delete(after, lockName)
	}
	if !maps.EqualFunc(after, files, bytes.Equal) {
		t.Errorf("%s: the folder has changed", corrupted)
	}
	all, _ = salvaged(t, files)
	for key, value := range all {
		// an adopted entry may be added and removed within one step
		adopted := key[0] == entrySpace && len(key) > idKeyLen+8
		if strings.ContainsAny(key[:1], "bqrw") && !adopted &&
			!slices.ContainsFunc(s.history, func(earlier rows) bool { return earlier[key] == value }) {
			t.Errorf("%s: the salvage has made up a value for %q", corrupted, key)
		}
	}
	return 0
}

// stepsAfter returns how many steps of the history follow the state with these rows, or -1 if there is no such state.
func (s sample) stepsAfter(all rows) int {
	live, states := all.live(), 0
	for i, earlier := range slices.Backward(s.history) {
		if i < len(s.history)-1 && !maps.Equal(earlier.live(), s.history[i+1].live()) {
			states++
		}
		if maps.Equal(live, earlier.live()) {
			return states
		}
	}
	return -1
}

func (s sample) unmarked() sample {
	return sample{s.files.corrupted(marks[0], "missing", 0).corrupted(marks[1], "missing", 0), s.history}
}

// checkOpenUnmarked is checkOpen for a store without its marks. It tolerates the one loss that only the commit mark
// reveals: a commit log that has lost its end.
func (s sample) checkOpenUnmarked(t *testing.T, name, how string, at int) {
	t.Helper()
	switch lost := s.checkOpen(t, s.files.corrupted(name, how, at), name); {
	case lost <= 0:
	case name != slices.Max(s.files.named(commitlog.Suffix)), how == "flipped" && lost > 1:
		t.Errorf("%s %s at %d: %d steps are silently lost", name, how, at, lost)
	}
}

func TestDamageToAnyFileIsReportedOrHarmless(t *testing.T) {
	testsize.FullOnly(t)
	for scenario := range sampleScenarios {
		t.Run(scenario, func(t *testing.T) {
			s := newSample(t, scenario, 1)
			if all, found := salvaged(t, s.files); len(found.Problems) > 0 || !maps.Equal(all.normalized(), s.history[len(s.history)-1].normalized()) {
				t.Fatalf("a salvage of the undamaged store differs from it: %v", found.Problems)
			}
			for name, content := range s.files {
				for how := range corruptions {
					places := []int{0, len(content) / 2, len(content) - 1}
					if how == "missing" {
						places = places[:1]
					} else if len(content) == 0 {
						continue
					}
					for _, at := range places {
						if lost := s.checkOpen(t, s.files.corrupted(name, how, at), name); lost > 0 {
							t.Errorf("%s %s at %d: %d steps are silently lost", name, how, at, lost)
						}
						if strings.HasSuffix(name, ".log") || strings.HasSuffix(name, commitlog.Suffix) || strings.Contains(name, "MANIFEST") {
							s.unmarked().checkOpenUnmarked(t, name, how, at)
						}
					}
				}
			}
		})
	}
}

func TestRandomDamageIsReportedOrHarmless(t *testing.T) {
	eachSeed(t, func(t *testing.T, seed uint64) {
		scenarios, random := slices.Sorted(maps.Keys(sampleScenarios)), rand.New(rand.NewPCG(seed, 1))
		s := newSample(t, scenarios[seed%uint64(len(scenarios))], seed)
		pick := func(files image) (name, how string, at int) {
			names := slices.DeleteFunc(files.named(dbName+"/"), func(name string) bool { return len(files[name]) == 0 || slices.Contains(marks, name) })
			name, how = names[random.IntN(len(names))], slices.Sorted(maps.Keys(corruptions))[random.IntN(len(corruptions))]
			return name, how, random.IntN(len(files[name]))
		}
		for range 10 {
			files, corrupted := s.files, []string{}
			for range 1 + random.IntN(3) {
				name, how, at := pick(files)
				files, corrupted = files.corrupted(name, how, at), append(corrupted, name)
			}
			if lost := s.checkOpen(t, files, corrupted...); lost > 0 {
				t.Errorf("%s: %d steps are silently lost", corrupted, lost)
			}
			name, how, at := pick(s.files)
			s.unmarked().checkOpenUnmarked(t, name, how, at)
		}
	})
}

// No complete commit follows the hole, but the remaining chunks of the last commit show that the previous one was synced.
func TestAHoleOverTheStartOfTheLastCommitIsReported(t *testing.T) {
	mem := vfs.NewMem()
	w := newWorkload(t, mem, 1)
	f := folder{mem, w.opts.Dir}
	w.restart(mem) // a database's first log has no synced offsets
	w.run(3)
	w.trimmer.stop()
	w.db.TestOnlyWaitForCleaning()
	before := imageOf(t, f)
	w.do(Will{ClientID: "large", Message: message("t", 40_000)})
	s, log := sample{imageOf(t, f), w.history}.unmarked(), slices.Max(before.named(".log"))
	files := s.files.corrupted(log, "holed", len(before[log])-20)
	if _, err := openRows(t, files.writeTo(t, scratchFolder(t))); err == nil {
		t.Error("the store opens")
	}
	s.checkOpen(t, files, log)
}

func TestAManifestCutAnywhereIsReportedOrHarmless(t *testing.T) {
	for _, scenario := range []string{"killed with tables and a recycled log", "killed idle after a restart"} {
		s := newSample(t, scenario, 2).unmarked()
		manifests := s.files.named(dbName + "/MANIFEST")
		name := manifests[len(manifests)-1]
		for at, content := 0, s.files[name]; at < len(content); at += 7 + int(content[at+4]) + int(content[at+5])<<8 {
			// step from record to record
			s.checkOpenUnmarked(t, name, "cut", at)
			s.checkOpenUnmarked(t, name, "cut", at+8)
		}
	}
}

func TestAFolderThatHasLostPartsIsNotTakenForNew(t *testing.T) {
	s := newSample(t, "stopped after a restart", 3)
	for want, gone := range map[string][]string{
		"db is missing":     {dbName + "/"},
		"FORMAT is missing": {formatName, "marker", "MANIFEST"},
		"db/marker.":        {"marker"},
	} {
		files := maps.Clone(s.files)
		maps.DeleteFunc(files, func(name string, _ []byte) bool {
			return slices.ContainsFunc(gone, func(part string) bool { return strings.Contains(name, part) })
		})
		f := files.writeTo(t, scratchFolder(t))
		if _, err := openRows(t, f); err == nil || !strings.Contains(err.Error(), want) || !maps.EqualFunc(imageOf(t, f), files, bytes.Equal) {
			t.Errorf("want %q and no change, got %v", want, err)
		}
	}
}

func TestDamageBeyondTheStartLimitsIsReportedByTheRead(t *testing.T) {
	s := newSample(t, "stopped after a restart", 3)
	table := s.files.named(".sst")[0]
	defer func(usual limits) { startLimits = usual }(startLimits)
	startLimits = limits{}
	f := s.files.corrupted(table, "flipped", 100).writeTo(t, scratchFolder(t))
	store, err := Open(options(f.fs, f.dir))
	if err == nil {
		_ = scan(store.db, nil, nil, func([]byte, *decoder) bool { return true })
		<-store.Failed()
		err = store.Close()
	}
	if !strings.Contains(err.Error(), table) || !strings.Contains(err.Error(), "weir store check") {
		t.Error(err)
	}
}
