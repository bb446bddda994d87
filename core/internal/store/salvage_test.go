package store

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"math"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// stored creates a data folder with these rows and valid checksums.
func (all rows) stored(t *testing.T) folder {
	t.Helper()
	f := scratchFolder(t)
	s, err := Open(options(f.fs, f.dir))
	must(t, err)
	s.put(t, all)
	must(t, s.Close())
	return f
}

func (s *Store) put(t *testing.T, all rows) {
	t.Helper()
	b := s.db.NewBatch()
	for key, value := range all {
		must(t, b.Set([]byte(key), []byte(value), nil))
	}
	must(t, errors.Join(b.Commit(pebble.Sync), b.Close()))
}

// newMemoryBatch returns a batch without a database or a commit log.
func newMemoryBatch() *batch {
	s := &Store{state: state{queues: map[QueueID]*queue{}}}
	return &batch{state: &s.state, store: s, writes: new(pebble.Batch), pendingRetained: map[string]*Publish{}}
}

// rowsOf returns the rows that the records write into an empty store.
func rowsOf(records ...Record) rows {
	b := newMemoryBatch()
	for _, r := range records {
		r.apply(b)
	}
	for _, p := range b.pendingRetained { // writeRetained would read the database
		b.putRetained(string(p.Message.Topic), p)
	}
	b.logPositions()
	(&checkpointStep{batch: b, target: 1, room: math.MaxInt}).write(b.recent.queues)
	b.putInPebble([]byte{counterSpace}, b.counters.append(nil))
	return b.written()
}

func (b *batch) written() rows {
	all := rows{}
	for r := b.writes.Reader(); len(r) > 0; {
		_, key, value, _, _ := r.Next()
		all[string(key)] = string(value)
	}
	return all
}

// smallRows has a row of each kind except garbage, for the sessions a (queue 1) and b (queue 2) and a group (queue 3).
func smallRows() rows {
	sub, expiring := Subscription{Subscription: mqtt.Subscription{Filter: "t"}}, message("r", 1)
	expiring.ExpiresAt = 1 << 50
	profile := &hook.Client{Attributes: hook.Pairs{{Name: "k", Value: "v"}}}
	return rowsOf(Session{Queue: 1, ClientID: "a", Profile: profile}, Session{Queue: 2, ClientID: "b"}, Group{3, "$share/g/t"},
		Subscribe{Queue: 1, Subscription: sub}, ReceivedID{Queue: 1, PacketID: 1}, &RetainedReplay{Queue: 1, Number: 1, Subscription: sub},
		Will{ClientID: "a", Message: message("w", 1), Profile: profile, Original: &hook.Access{Topic: "o"}},
		&Publish{Message: message("t", 1), Targets: []Target{{Queue: 1}, {Queue: 2}, {Queue: 3}}},
		&Publish{Message: expiring, RetainSeq: 1, Targets: []Target{{Queue: 1, DeliveryOptions: DeliveryOptions{IDs: []uint32{7}}}}})
}

func TestWrongRecordsAreReportedAndRepaired(t *testing.T) {
	type counts struct{ sessions, queued, retained int64 }
	valid := smallRows()
	session, entry := string(rowKey(nil, 1, sessionRow)), string(entryKey(nil, 1, 2, 0))
	id := func(space byte, id uint64) string { return string(idKey(nil, space, id)) }
	for _, c := range []struct {
		want       string
		key, value string // an empty value removes the key
		opens      bool
		left       counts
	}{
		{"cannot be decoded", session, "\x7f", false, counts{1, 2, 1}},
		{"cannot be decoded", entry, valid[entry][:9], false, counts{2, 3, 1}},
		{"cannot be decoded", "rr", strings.Replace(valid["rr"], "\x02\x00\x01r", "\x03\x00\x01r", 1), false, counts{2, 4, 0}}, // QoS 3
		{"cannot be decoded", "wa", "\x00", false, counts{2, 4, 1}},
		{"cannot be decoded", string(rowKey(nil, 1, subscriptionRow)) + "#/t", "\x00\x00\x00\x00", false, counts{2, 4, 1}},
		{`bodies of 1 messages for session "a"`, id(bodySpace, 1), "", false, counts{2, 1, 1}},
		{"lost the session or group of queue 1", session, "", false, counts{1, 2, 1}},
		{`lost the position of session "a"`, id(positionSpace, 1), "", false, counts{2, 4, 1}},
		{"newer than its position", id(positionSpace, 1), valid[id(positionSpace, 2)], false, counts{2, 4, 1}},
		{"lost track of the ids", "n", "", false, counts{2, 4, 1}},
		{"which is deleted", id(garbageSpace, 1), "x", false, counts{1, 2, 1}},
		{`counts 2 messages for session "a", and has 1`, entry, "", true, counts{2, 3, 1}},
		{"counts 1 references to message body 1, and has 3", id(refsSpace, 1), "\x01", true, counts{2, 4, 1}},
		{"counts 1 retained messages, and has 0", "rr", "", true, counts{2, 4, 0}},
		{"lacks the expiry", string(expiryKey(nil, 1<<50, "r")), "", true, counts{2, 4, 1}},
		{`has session "b" twice`, session, valid[string(rowKey(nil, 2, sessionRow))], true, counts{1, 2, 1}},
		{"no known kind", "z", "z", true, counts{2, 4, 1}},
	} {
		all := maps.Clone(valid)
		all[c.key] = c.value
		if c.value == "" {
			delete(all, c.key)
		}
		f := all.stored(t)
		files := imageOf(t, f)
		if _, err := openRows(t, f); (err == nil) != c.opens || err != nil && (!strings.Contains(err.Error(), c.want) || !maps.EqualFunc(imageOf(t, f), files, bytes.Equal)) {
			t.Errorf("%s: the start gives %v", c.want, err)
		}
		_, found := salvaged(t, files)
		named := slices.ContainsFunc(found.Problems, func(p Problem) bool { return strings.Contains(p.Text, c.want) })
		if left := (counts{found.Sessions, found.Queued, found.Retained}); !named || left != c.left {
			t.Errorf("%s: %+v are left, after %v", c.want, left, found.Problems)
		}
	}
}

func TestSalvageLosesOnlyTheDamagedRecords(t *testing.T) {
	mem := vfs.NewMem()
	w := newWorkload(t, mem, 1)
	w.addSession()
	const each = 100
	for i := range 2 * each {
		if i == each {
			w.flush()
		}
		m := w.message()
		m.Payload = bytes.Repeat([]byte{byte(i), 1, 2}, 160)
		w.do(&Publish{Message: &Message{Topic: m.Topic, Payload: m.Payload}, Targets: []Target{{Queue: 2}}})
	}
	w.trimmer.stop()
	files := imageOf(t, folder{mem, w.opts.Dir})
	table, log, manifest := files.named(".sst")[0], slices.Max(files.named(commitlog.Suffix)), files.named("db/MANIFEST")[0]
	const perBlock = 9
	for _, c := range []struct {
		name, how   string
		at          int
		least, most int64 // bounds on the number of lost messages
	}{
		{table, "flipped", len(files[table]) / 2, 1, perBlock},
		{table, "flipped", len(files[table]) - 1, 0, 0},
		{log, "flipped", len(files[log]) / 2, 1, 1},
		{log, "holed", 0, 1, 1},
		{log, "holed", 32<<10 - 100, 1, 2},
		{log, "missing", 0, each, each},
		{manifest, "missing", 0, 0, 0},
		{manifest, "flipped", 10, 0, 0},
		{table, "missing", 0, 0, 0}, // its log has not been recycled yet
	} {
		_, found := salvaged(t, files.corrupted(c.name, c.how, c.at))
		if lost := 2*each - found.Queued; lost < c.least || lost > c.most || !namesFile(found.Problems[0].File, c.name) || lost > 0 && !found.Stale {
			t.Errorf("%s %s at %d: %d are lost, after %v", c.name, c.how, c.at, lost, found.Problems)
		}
	}
	_, found := salvaged(t, files.corrupted(table, "cut", len(files[table])/2))
	if lost := 2*each - found.Queued; lost < each/4 || lost > 3*each/4 {
		t.Errorf("half of the table is gone, and %d are lost, after %v", lost, found.Problems)
	}
}

func TestCheckRefusesAFolderThatThisProcessUses(t *testing.T) {
	dir := t.TempDir()
	s, err := Open(options(nil, dir))
	must(t, err)
	if _, err := Check(t.Context(), dir+"/.", ""); err == nil || !strings.Contains(err.Error(), "a broker is using it") {
		t.Error(err)
	}
	must(t, s.Close())
	_, err = Check(t.Context(), dir, "")
	must(t, err)
}

func TestASalvageThatIsCancelledLeavesNoStore(t *testing.T) {
	dir := imageOf(t, smallRows().stored(t)).writeTo(t, folder{vfs.Default, t.TempDir()}).dir
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	parent := t.TempDir()
	for _, target := range []string{filepath.Join(parent, "new"), parent} {
		if _, err := Check(ended, dir, target); !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
	}
	if left := names(t, parent); left != lockName {
		t.Error(left)
	}
	must(t, os.MkdirAll(filepath.Join(parent, restoreName, dbName), 0o700)) // as a killed salvage leaves it
	if found, err := Check(t.Context(), dir, parent); err != nil || found.Queued != 4 || names(t, parent) != "FORMAT LOCK db" {
		t.Error(found, err, names(t, parent))
	}
}

// namesFile reports whether the file of a Problem, which may be a pattern, stands for the given name.
func namesFile(pattern, name string) bool {
	matches, _ := path.Match(pattern, name)
	return matches
}
