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

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// image holds the contents of a data folder's files, by relative path.
type image map[string][]byte

func imageOf(t testing.TB, f folder) image {
	t.Helper()
	files := image{}
	for _, dir := range []string{"", dbName} {
		names, _ := f.fs.List(f.path(dir)) // db/ may be missing
		for _, name := range names {
			name = path.Join(dir, name)
			if name == dbName {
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

func (files image) writeTo(t *testing.T, f folder) folder {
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

// rows holds the keys and values of a store.
type rows map[string]string

// rows returns what the store holds, whether that is in Pebble or only in the commit log. Every payload is in its value,
// and the keys that only describe the log are left out.
func (s *Store) rows(t *testing.T) rows {
	t.Helper()
	s.backups.logs.Lock() // this keeps the log's start, and its segments
	defer s.backups.logs.Unlock()
	all := rows{}
	must(t, scan(s.db, nil, nil, func(key []byte, d *decoder) bool {
		all[string(key)] = string(d.b)
		return true
	}))
	return all.withLog(t, folder{s.opts.FS, s.opts.Dir})
}

// withLog turns the rows of a folder's Pebble database into those that Store.rows returns.
func (all rows) withLog(t *testing.T, f folder) rows {
	t.Helper()
	log, err := commitlog.List(f.fs, f.path(dbName))
	must(t, err)
	contents, err := log.Inspect()
	must(t, err)
	for key, value := range contents.Changes {
		all[key] = string(value)
		if value == nil {
			delete(all, key)
		}
	}
	payloads := log.Reader()
	defer payloads.Close()
	for key, value := range all {
		d, e := decoder{b: []byte(value)}, Entry{}
		switch key[0] {
		case logProgressSpace, payloadSpace:
			delete(all, key)
		case entrySpace:
			e = d.entry([]byte(key))
			fallthrough
		case bodySpace:
			head := value[:len(value)-len(d.b)]
			if m, payload := d.storedMessage(); e.holdsMessage() && payload.Length > 0 {
				m.Payload, err = payloads.Read(payload)
				must(t, err)
				all[key] = string(m.appendStored([]byte(head)))
			}
		}
	}
	return all
}

// live returns the rows without the keys that garbage collection changes, since that happens in separate commits.
func (all rows) live() rows {
	live := maps.Clone(all)
	maps.DeleteFunc(live, func(key, _ string) bool {
		_, deleted := all[string(idKey(nil, garbageSpace, keyID([]byte(key))))]
		return strings.ContainsAny(key[:1], "bcg") || deleted && strings.ContainsAny(key[:1], "oqs")
	})
	return live
}

// normalized returns the rows without the parts of each position that a ReturnToGroup leaves too high and a salvage recomputes.
func (all rows) normalized() rows {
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
	t         *testing.T
	random    *rand.Rand
	queues    map[QueueID][]Ref // the entries of each session that receives messages
	consumers map[QueueID]*sampleConsumer
	group     QueueID
	retainSeq uint64
	// history has the rows after each step.
	history []rows
}

func newWorkload(t *testing.T, fs vfs.FS, seed uint64) *workload {
	return newWorkloadOn(t, start(t, fs), seed)
}

func newWorkloadOn(t *testing.T, s *Store, seed uint64) *workload {
	w := &workload{
		Store: s, t: t, random: rand.New(rand.NewPCG(seed, 0)), queues: map[QueueID][]Ref{},
		consumers: map[QueueID]*sampleConsumer{}, history: []rows{{}},
	}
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
		w.random.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
		if len(ids) < 3 {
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
			w.adoptAndReturn()
		case n%4 == 3 && w.consumers[q] != nil && len(w.queues[q]) > 0:
			w.park(q)
		case n == 8 && w.consumers[q] != nil && len(w.consumers[q].parked) > 0:
			w.unpark(q)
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
	q, sub := w.NewQueue(), Subscription{Subscription: mqtt.Subscription{Filter: "t/#", QoS: 1}, ID: 7}
	w.queues[q] = nil
	records := []Record{
		Session{Queue: q, ClientID: fmt.Sprint(q), Profile: &hook.Client{Attributes: hook.Pairs{{Name: "a", Value: "b"}}}},
		Subscribe{Queue: q, Subscription: sub},
		ReceivedID{Queue: q, PacketID: 1},
		&RetainedReplay{Queue: q, Number: 1, Subscription: sub, From: "t/1"},
	}
	if q%3 != 0 {
		records = append(records, w.makeConsumer(q)...)
	}
	w.do(records...)
}

func (w *workload) publish(to []QueueID) {
	p := &Publish{Message: w.message()}
	for _, q := range to {
		p.Targets = append(p.Targets, Target{Queue: q, DeliveryOptions: DeliveryOptions{QoS: 1, IDs: []uint32{7}}})
	}
	if w.random.IntN(3) == 0 {
		w.retainSeq++
		p.RetainSeq, p.Message.ExpiresAt = w.retainSeq, Time(w.random.IntN(2))<<50
	}
	w.do(p)
	for _, target := range p.Targets {
		w.queues[target.Queue] = append(w.queues[target.Queue], target.Ref)
	}
}

// adoptAndReturn makes a new session adopt two messages and return one to the group.
func (w *workload) adoptAndReturn() {
	q := w.NewQueue()
	p := &Progress{Queue: q, Inflight: Inflight{Count: 2, Groups: []QueueID{w.group}}}
	for i, group := range []QueueID{w.group, 0} {
		e := Entry{Message: w.message(), DeliveryOptions: DeliveryOptions{QoS: 1}, Group: group}
		e.Ref = Ref{Slot: uint64(i + 1), Size: uint32(e.Weight()), PacketID: uint16(40_000 + i)}
		p.Adopted = append(p.Adopted, e)
	}
	w.do(Session{Queue: q, ClientID: fmt.Sprint(q)}, p, &ReturnToGroup{Session: q, Group: w.group})
}

// checkpoint writes all that is recent to Pebble, and waits until the commit log starts after it.
func (s *Store) checkpoint(t *testing.T) {
	t.Helper()
	s.commit(endSegment{})
	mqtttest.Eventually(t, "the checkpoint is complete", func() bool {
		trySend(s.trimmer.ticks)
		return s.log.Start() == s.log.End().Segment
	})
	s.commit(emptyFrame{})
}

// endSegment is a record that makes a checkpoint of everything before it due. It must be alone in its batch.
type endSegment struct{ fixedWeight }

func (endSegment) apply(b *batch) {
	b.rotate()
	b.checkpoint.due = b.segment()
}

func (w *workload) flush() {
	w.checkpoint(w.t)
	must(w.t, w.db.Flush())
}

func (w *workload) compact() { must(w.t, w.db.Compact(w.t.Context(), []byte("a"), []byte("z"), false)) }

func (w *workload) stop() {
	must(w.t, w.Close())
	w.db, w.log, w.lock = nil, nil, nil
}

func (w *workload) restart(fs vfs.FS) {
	w.stop()
	w.Store = start(w.t, fs)
}

// sample is a data folder, together with the history of its rows.
type sample struct {
	files   image
	history []rows
}

// sampleScenarios bring a store into each of the states in which a broker can leave it.
var sampleScenarios = map[string]func(w *workload, fs vfs.FS){
	"killed in its first log": func(w *workload, _ vfs.FS) { w.run(40) },
	"killed after a checkpoint": func(w *workload, _ vfs.FS) {
		w.run(30)
		w.checkpoint(w.t)
		w.run(20)
		w.commit(endSegment{})
		w.run(5)
	},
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
	"killed during a flush": func(w *workload, fs vfs.FS) {
		w.run(20)
		w.flush()
		w.run(20)
		fs.(*blockingTablesFS).block(w.t) //nolint:forcetypeassert // newSample always passes this type
		_, err := w.db.AsyncFlush()
		must(w.t, err)
		w.run(10)
	},
}

// blockingTablesFS can block the creation of tables until the test ends.
type blockingTablesFS struct {
	vfs.FS
	gate sync.RWMutex
}

func (h *blockingTablesFS) block(t *testing.T) {
	h.gate.Lock()
	t.Cleanup(h.gate.Unlock)
}

func (h *blockingTablesFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if isTable(name) {
		h.gate.RLock()
		defer h.gate.RUnlock()
	}
	return h.FS.Create(name, category)
}

func newSample(t *testing.T, scenario string, seed uint64) (s sample) {
	t.Helper()
	t.Run("setup", func(t *testing.T) {
		mem := vfs.NewCrashableMem()
		fs := &blockingTablesFS{FS: mem}
		w := newWorkload(t, fs, seed)
		sampleScenarios[scenario](w, fs)
		if w.db != nil {
			w.trimmer.stop()
			w.db.TestOnlyWaitForCleaning()
		}
		killed := mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: w.random})
		s = sample{imageOf(t, folder{killed, w.opts.Dir}), w.history}
	})
	if s.files == nil {
		t.Fatal("there is no sample; a -run pattern must not leave out the subtest named setup")
	}
	return s
}
