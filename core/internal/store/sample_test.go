package store

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// image is the files of a data folder, by their paths in it.
type image map[string][]byte

func imageOf(t testing.TB, f folder) image {
	t.Helper()
	files := image{}
	for _, dir := range []string{"", dbName} {
		names, _ := f.fs.List(f.path(dir)) // db/ may be missing
		for _, name := range names {
			if name = path.Join(dir, name); name == dbName {
				continue
			}
			file, err := f.fs.Open(f.path(name))
			if err == nil {
				files[name], err = io.ReadAll(file)
				err = errors.Join(err, file.Close())
			}
			if err != nil {
				t.Fatal(err)
			}
		}
	}
	return files
}

func (files image) place(t *testing.T, f folder) folder {
	t.Helper()
	for name, content := range files {
		must(t, f.fs.MkdirAll(f.path(path.Dir(name)), 0o700))
		file, err := f.fs.Create(f.path(name), vfs.WriteCategoryUnspecified)
		must(t, err)
		_, err = file.Write(slices.Clone(content))
		must(t, errors.Join(err, file.Close()))
	}
	return f
}

func (files image) named(part string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(files)), func(name string) bool { return !strings.Contains(name, part) })
}

// rows is the keys and values of a store.
type rows map[string]string

func (s *Store) rows(t *testing.T) rows {
	t.Helper()
	all, err := readRows(s.db)
	must(t, err)
	return all
}

func readRows(db pebble.Reader) (rows, error) {
	all := rows{}
	return all, scan(db, nil, nil, func(key []byte, d *decoder) bool {
		all[string(key)] = string(d.b)
		return true
	})
}

// live leaves out what the removal of garbage changes, which takes commits of its own.
func (all rows) live() rows {
	live := maps.Clone(all)
	maps.DeleteFunc(live, func(key, _ string) bool {
		_, dying := all[string(idKey(nil, garbageSpace, keyID([]byte(key))))]
		return strings.ContainsAny(key[:1], "bcg") || dying && strings.ContainsAny(key[:1], "oq")
	})
	return live
}

// settled leaves out of each position what a Return leaves too high, and a salvage counts afresh.
func (all rows) settled() rows {
	all = maps.Clone(all)
	for key, value := range all {
		if key[0] == positionSpace {
			at := (&decoder{b: []byte(value)}).position()
			at.Count, at.Groups = min(at.Count, 1), nil
			all[key] = string(at.append(nil))
		}
	}
	return all
}

// workload makes random changes of every kind, as a broker would.
type workload struct {
	*Store
	t      *testing.T
	random *rand.Rand
	queues map[QueueID][]Ref // of the sessions that are sent messages
	group  QueueID
	stamp  uint64
	// history has the rows after each step.
	history []rows
}

func newWorkload(t *testing.T, fs vfs.FS, seed uint64) *workload {
	w := &workload{Store: start(t, fs), t: t, random: rand.New(rand.NewPCG(seed, 0)), queues: map[QueueID][]Ref{}, history: []rows{{}}}
	w.group = w.NewQueue()
	w.do(Group{w.group, "$share/g/t"})
	return w
}

func (w *workload) do(records ...Record) {
	w.commit(records...)
	mqtttest.Eventually(w.t, "the garbage has gone", func() bool {
		w.history = append(w.history, w.rows(w.t))
		return !slices.ContainsFunc(slices.Collect(maps.Keys(w.last())), func(key string) bool { return key[0] == garbageSpace })
	})
}

func (w *workload) last() rows { return w.history[len(w.history)-1] }

func (w *workload) message() *Message {
	m := message(fmt.Sprint("t/", w.random.IntN(20)), []int{1, 30, 30, 900, 900, 900, 3000, 12_000}[w.random.IntN(8)])
	for i := range m.Payload {
		m.Payload[i] = byte(w.random.IntN(1 + i%200))
	}
	return m
}

func (w *workload) run(steps int) {
	for range steps {
		ids := slices.Sorted(maps.Keys(w.queues))
		if w.random.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] }); len(ids) < 3 {
			w.addSession()
			continue
		}
		switch q, n := ids[0], w.random.IntN(16); {
		case n == 0:
			delete(w.queues, q)
			w.do(DeleteQueue{Queue: q})
		case n == 1:
			w.do(Will{ClientID: fmt.Sprint(q), Message: []*Message{nil, w.message(), w.message()}[w.random.IntN(3)], Original: &hook.Access{Topic: "t"}})
		case n == 2:
			w.giveBack()
		case n < 6 && len(w.queues[q]) > 0:
			done := w.queues[q][0]
			w.queues[q] = w.queues[q][1:]
			w.do(&Progress{Queue: q, Inflight: Inflight{Sent: done.Seq}, Removed: []Ref{done}})
		default:
			w.publish(ids[:1+n%3])
		}
	}
}

func (w *workload) addSession() {
	q, sub := w.NewQueue(), Subscription{mqtt.Subscription{Filter: "t/#", QoS: 1}, 7}
	w.queues[q] = nil
	w.do(Session{Queue: q, ClientID: fmt.Sprint(q), Profile: &hook.Client{Attributes: hook.Pairs{{Name: "a", Value: "b"}}}},
		Subscribe{Queue: q, Subscription: sub}, Receive{Queue: q, PacketID: 1}, &RetainedReplay{Queue: q, Number: 1, Subscription: sub, From: "t/1"})
}

func (w *workload) publish(to []QueueID) {
	p := &Publish{Message: w.message()}
	for _, q := range to {
		p.Targets = append(p.Targets, Target{Queue: q, DeliveryOptions: DeliveryOptions{QoS: 1, IDs: []uint32{7}}})
	}
	if w.random.IntN(3) == 0 {
		w.stamp++
		p.RetainSeq, p.Message.ExpiresAt = w.stamp, Time(w.random.IntN(2))<<50
	}
	w.do(p)
	for _, target := range p.Targets {
		w.queues[target.Queue] = append(w.queues[target.Queue], target.Ref)
	}
}

// giveBack has a new session adopt two of the group's messages and return one, which makes a commit of two batches.
func (w *workload) giveBack() {
	q := w.NewQueue()
	p := &Progress{Queue: q, Inflight: Inflight{Count: 2, Groups: []QueueID{w.group}}}
	for i, group := range []QueueID{w.group, 0} {
		e := Entry{Message: w.message(), DeliveryOptions: DeliveryOptions{QoS: 1}, Group: group}
		e.Ref = Ref{Slot: uint64(i + 1), Size: uint32(e.Weight()), PacketID: uint16(40_000 + i)}
		p.Adopted = append(p.Adopted, e)
	}
	w.do(Session{Queue: q, ClientID: fmt.Sprint(q)}, p, &Return{Session: q, Group: w.group}, midway{w: w})
}

// midway is a record that adds the rows between a commit's batches to the history, since a log can end there too.
type midway struct {
	light
	w *workload
}

func (m midway) apply(b *batch) {
	all, err := readRows(b.db)
	b.check(err)
	m.w.history = append(m.w.history, all)
}

func (w *workload) flush()   { must(w.t, w.db.Flush()) }
func (w *workload) compact() { must(w.t, w.db.Compact(w.t.Context(), []byte("a"), []byte("z"), false)) }

func (w *workload) stop() {
	must(w.t, w.Close())
	w.db, w.lock = nil, nil
}

func (w *workload) restart(fs vfs.FS) {
	w.stop()
	w.Store = start(w.t, fs)
}

// sample is a data folder, and how it came about.
type sample struct {
	files   image
	history []rows
}

// sampleStories bring a store into each of the states in which a broker can leave it.
var sampleStories = map[string]func(w *workload, fs vfs.FS){
	"killed in its first log": func(w *workload, _ vfs.FS) { w.run(40) },
	"killed with tables and a recycled log": func(w *workload, _ vfs.FS) {
		w.run(40)
		w.flush()
		w.compact()
		w.run(30)
		w.flush()
		w.run(15)
	},
	"stopped after a restart": func(w *workload, fs vfs.FS) {
		w.run(30)
		w.restart(fs)
		w.run(20)
		w.stop()
	},
	"killed idle after a restart": func(w *workload, fs vfs.FS) {
		w.run(20)
		w.flush()
		w.run(20)
		w.restart(fs)
	},
	"killed amid a flush": func(w *workload, fs vfs.FS) {
		w.run(20)
		w.flush()
		w.run(20)
		fs.(*heldTables).hold(w.t) //nolint:forcetypeassert // newSample's
		_, err := w.db.AsyncFlush()
		must(w.t, err)
		w.run(10)
	},
}

// heldTables can keep tables from being made, until the test ends.
type heldTables struct {
	vfs.FS
	gate sync.RWMutex
}

func (h *heldTables) hold(t *testing.T) {
	h.gate.Lock()
	t.Cleanup(h.gate.Unlock)
}

func (h *heldTables) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if isTable(name) {
		h.gate.RLock()
		defer h.gate.RUnlock()
	}
	return h.FS.Create(name, category)
}

func newSample(t *testing.T, story string, seed uint64) (s sample) {
	t.Helper()
	t.Run("making", func(t *testing.T) {
		mem := vfs.NewCrashableMem()
		fs := &heldTables{FS: mem}
		w := newWorkload(t, fs, seed)
		sampleStories[story](w, fs)
		if w.db != nil {
			w.db.TestOnlyWaitForCleaning()
		}
		killed := mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: w.random})
		s = sample{imageOf(t, folder{killed, w.opts.Dir}), w.history}
	})
	if s.files == nil {
		t.Fatal("there is no sample; a -run pattern must not leave out its making")
	}
	return s
}
