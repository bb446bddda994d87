package store

import (
	"encoding/binary"
	"errors"
	"maps"
	"reflect"
	"runtime"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// recode decodes a record, and returns the decoded value and the rows that the store would write for it. It returns
// nil for a record that has no decoder.
func recode(key []byte, d *decoder) (meaning any, written rows) {
	id := QueueID(keyID(key))
	b := newMemoryBatch()
	b.queues[id] = &queue{id: id}
	var record Record
	switch name := key[min(idKeyLen+1, len(key)):]; {
	case key[0] == bodySpace:
		m, _ := d.storedMessage()
		return m, rows{string(key): string(m.appendStored(nil))}
	case key[0] == counterSpace:
		c := d.counters()
		return c, rows{string(key): string(c.append(nil))}
	case key[0] == positionSpace:
		at := d.position()
		return at, rows{string(key): string(at.append(nil))}
	case key[0] == entrySpace:
		e := d.entry(key)
		value := e.appendHead(nil)
		if e.holdsMessage() {
			e.Message, _ = d.storedMessage()
			value = e.Message.appendStored(value)
		}
		return e, rows{string(entryKey(nil, id, e.Seq, e.Slot)): string(value)}
	case key[0] == retainedSpace:
		v := d.retainedValue()
		p := &Publish{Message: v.Message, RetainSeq: v.retainSeq}
		b.putRetained(string(key[1:]), p)
		return p, b.written()
	case key[0] == willSpace:
		record = d.will(string(key[1:]))
	case key[0] == parkedSpace && len(key) == idKeyLen+8:
		record = d.parked(id, seqOf(key))
	case key[0] != subscriberSpace || len(key) <= idKeyLen:
		return nil, nil
	case key[idKeyLen] == sessionRow:
		record = d.session(id)
	case key[idKeyLen] == groupRow:
		record = Group{id, d.string()}
	case key[idKeyLen] == subscriptionRow:
		record = Subscribe{Queue: id, Subscription: d.subscriptionRow(string(name))}
	case key[idKeyLen] == consumerRow:
		record = d.consumer(id)
	case key[idKeyLen] == replayRow && len(name) == 8:
		record = new(d.replay(id, binary.BigEndian.Uint64(name)))
	default:
		return nil, nil
	}
	record.apply(b)
	return record, b.written()
}

func allocatedBy(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func FuzzRecord(f *testing.F) {
	for key, value := range consumerRows() {
		f.Add([]byte(key), []byte(value))
	}
	f.Fuzz(func(t *testing.T, key, value []byte) {
		if len(key) == 0 {
			return
		}
		a, d := newAudit(nil), &decoder{b: value}
		var meaning any
		var written rows
		if n := allocatedBy(func() { a.record("f", key, value); meaning, written = recode(key, d) }); n > 16<<20+512*uint64(len(key)+len(value)) {
			t.Fatalf("%d bytes are allocated", n)
		}
		if d.damaged && a.fatal == nil {
			t.Fatal("the audit passes a record that cannot be decoded")
		}
		if a.fatal != nil || meaning == nil {
			return
		}
		rewritten, sameKey := written[string(key)]
		d = &decoder{b: []byte(rewritten)}
		if again, _ := recode(key, d); !sameKey || d.damaged || len(d.b) > 0 || !reflect.DeepEqual(again, meaning) {
			t.Fatalf("%+v comes back as %+v, from %q", meaning, again, written)
		}
	})
}

// FuzzStore changes two rows of a valid store, and removes some others.
func FuzzStore(f *testing.F) {
	valid := consumerRows()
	keys := slices.Sorted(maps.Keys(valid))
	for i, key := range keys {
		other := keys[(i+1)%len(keys)]
		f.Add(key, valid[key], other, valid[other], uint32(i%2)<<i)
	}
	f.Add(string(idKey(nil, garbageSpace, QueueID(1))), "", "n", valid["n"], uint32(1)<<slices.Index(keys, string(idKey(nil, positionSpace, QueueID(1)))))
	f.Fuzz(func(t *testing.T, key1, value1, key2, value2 string, removed uint32) {
		all := maps.Clone(valid)
		for i, key := range keys {
			if removed>>i&1 != 0 {
				delete(all, key)
			}
		}
		all[key1], all[key2] = value1, value2
		damaged := all.stored(t)
		_, found := salvaged(t, imageOf(t, damaged))
		s, err := Open(options(damaged.fs, damaged.dir))
		if (err != nil) != (found.fatal != nil) {
			t.Fatalf("the start gives %v, and the check %v", err, found.fatal)
		}
		if err == nil {
			must(t, s.useAll())
			must(t, s.Close())
		}

		// A large store starts without an audit. A read may then return an error, but must not panic or hang.
		s, err = Open(options(vfs.NewMem(), "/data"))
		must(t, err)
		s.put(t, all)
		if s.loadState() == nil {
			_ = s.useAll()
		}
		s.journal.stop()
		if s.stopped != nil {
			<-s.stopped
		}
		_ = s.closeFiles()
	})
}

// useAll reads everything in the store in each way that a broker does, and then deletes the queues.
func (s *Store) useAll() error {
	if err := s.Restore(new(receivedKeys)); err != nil {
		return err
	}
	records := []Record{sweep{Never - 1}}
	for id, q := range s.state.queues {
		queued, _, err := s.ReadQueue(id, q.Sent+1, q.Tail, 1<<20)
		if err != nil {
			return err
		}
		for _, e := range queued {
			e.Weight() // panics if the entry has no message
		}
		_, parkedErr := s.ReadParked(id, 0, maxID, 1000, 1<<20)
		if _, err := s.OldestReceivedAt(id, 0, q.Tail); err != nil || parkedErr != nil {
			return errors.Join(err, parkedErr)
		}
		sent, err := s.ReadInflight(id, q.Inflight)
		for _, e := range sent {
			if err == nil {
				_, err = s.ReadEntries(id, []Ref{e.Ref})
			}
			records = append(records, &ReturnToGroup{Session: id, Group: e.Group})
		}
		if err != nil {
			return err
		}
		records = append(records, DeleteQueue{Queue: id})
	}
	if _, _, err := s.ReadRetained(RetainedQuery{Filter: "+/#", RetainSeq: maxID}, 1<<20); err != nil {
		return err
	}
	if err := s.Browse("", "", func(string, *Message) bool { return true }); err != nil {
		return err
	}
	s.Start()
	done := make(signal)
	s.Notify(s.Append(records...), done)
	select {
	case <-done:
		return nil
	case <-s.failed:
		return s.err
	}
}
