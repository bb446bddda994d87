package store

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// A read of a queue looks at the recent entries first, and at Pebble second. An entry only ever moves from the first
// to the second, and is in both for a moment, so a read cannot miss it.

// storedEntries reads entries from one snapshot of Pebble. It must be closed.
type storedEntries struct {
	snapshot *pebble.Snapshot
	payloads payloadReader
	// err is the first error in reading a message.
	err error
}

func (s *Store) readStored() *storedEntries {
	s.trimmer.reading.RLock()
	return &storedEntries{snapshot: s.db.NewSnapshot(), payloads: payloadReader{store: s}}
}

func (r *storedEntries) close() {
	r.payloads.close()
	_ = r.snapshot.Close() // it never fails
	r.payloads.store.trimmer.reading.RUnlock()
}

// readMessage sets e.Message, either from the rest of the entry's value or from its body.
func (r *storedEntries) readMessage(e *Entry, d *decoder) {
	var err error
	switch {
	case e.Released || d.damaged:
	case e.Body == 0:
		e.Message, err = r.payloads.keep(d.storedMessage())
	default:
		e.Message, err = r.readBody(e.Body)
	}
	r.err = cmp.Or(r.err, err)
}

func (r *storedEntries) readBody(id uint64) (m *Message, err error) {
	cache := &r.payloads.store.bodyCache
	if m := cache.get(id); m != nil {
		return m, nil
	}
	var payloadErr error
	found, err := get(r.snapshot, idKey(nil, bodySpace, id), func(d *decoder) { m, payloadErr = r.payloads.keep(d.storedMessage()) })
	if err := errors.Join(err, payloadErr); err != nil {
		return nil, err
	}
	if !found {
		return nil, fmt.Errorf("message body %d is missing; %s", id, checkAdvice)
	}
	return cache.keep(id, m), nil
}

// page is a read of a queue's entries up to the Seq last, which ends early once their size reaches a limit.
type page struct {
	queue      QueueID
	next, last uint64
	room       int
	entries    []Entry
}

func (p *page) done() bool { return p.next > p.last || p.room <= 0 }

func (p *page) add(e Entry) {
	p.entries, p.next, p.room = append(p.entries, e), e.Seq+1, p.room-int(e.Size)
}

// ReadQueue returns the entries of a queue from Seq first to Seq last, without adopted entries. It stops once their
// size reaches limit. next is the Seq at which to continue.
func (s *Store) ReadQueue(q QueueID, first, last uint64, limit int) (entries []Entry, next uint64, err error) {
	p := page{queue: q, next: first, last: last, room: max(limit, 1)}
	for err == nil && !p.done() {
		if lastStored := s.addRecent(&p); lastStored != 0 {
			err = s.addStored(&p, lastStored)
		}
	}
	return p.entries, p.next, err
}

// addRecent fills the page from the recent entries, and returns 0. If older entries come first, it adds nothing, and
// returns the last Seq that has to be read from Pebble.
func (s *Store) addRecent(p *page) (lastStored uint64) {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	q := s.state.queues[p.queue]
	if q == nil || q.recent == nil || q.recent.queued.Len() == 0 {
		return p.last
	}
	if oldest := q.recent.queued.At(0).Seq; p.next < oldest {
		return min(p.last, oldest-1)
	}
	for e := range q.recent.queued.between(p.next, p.last) {
		p.add(e.Entry)
		if p.done() {
			return 0
		}
	}
	p.next = p.last + 1
	return 0
}

func (s *Store) addStored(p *page, last uint64) error {
	r := s.readStored()
	defer r.close()
	err := scan(r.snapshot, entryKey(nil, p.queue, p.next, 0), entryKey(nil, p.queue, last, 1), func(key []byte, d *decoder) bool {
		e := d.entry(key)
		if e.Slot != 0 {
			return true
		}
		d.require(!e.Released) // unsent entries are never released, and the caller needs a message
		r.readMessage(&e, d)
		p.add(e)
		return r.err == nil && p.room > 0
	})
	if p.room > 0 {
		p.next = last + 1
	}
	return cmp.Or(err, r.err)
}

// ReadInflight returns a session's inflight entries, in the order in which they were sent, without their messages.
func (s *Store) ReadInflight(q QueueID, f Inflight) (entries []Entry, err error) {
	s.stateMu.Lock()
	if q := s.state.queues[q]; q != nil && q.recent != nil {
		for _, list := range []*entryList{&q.recent.queued, &q.recent.adopted} {
			for e := range list.between(f.Oldest, f.Sent) {
				entries = append(entries, Entry{DeliveryOptions: e.DeliveryOptions, Ref: e.Ref, Group: e.Group})
			}
		}
	}
	s.stateMu.Unlock()
	err = scan(s.db, entryKey(nil, q, f.Oldest, f.OldestSlot), entryKey(nil, q, f.Sent+1, 0), func(key []byte, d *decoder) bool {
		entries = append(entries, d.entry(key))
		return true
	})
	slices.SortFunc(entries, func(a, b Entry) int { return a.compare(&b.Ref) })
	return slices.CompactFunc(entries, func(a, b Entry) bool { return a.compare(&b.Ref) == 0 }), err
}

// ReadEntries returns the entry for each ref. An entry that has been removed or released has no message.
func (s *Store) ReadEntries(q QueueID, refs []Ref) ([]Entry, error) {
	entries := make([]Entry, len(refs))
	s.stateMu.Lock()
	for i := range refs {
		if e := s.state.queues[q].findRecent(&refs[i]); e != nil {
			entries[i] = e.Entry
		}
	}
	s.stateMu.Unlock()
	r := s.readStored()
	defer r.close()
	for i, ref := range refs {
		e := &entries[i]
		if e.Stored() {
			continue
		}
		e.Ref = ref
		key := entryKey(nil, q, ref.Seq, ref.Slot)
		_, err := get(r.snapshot, key, func(d *decoder) {
			*e = d.entry(key)
			r.readMessage(e, d)
		})
		if err := cmp.Or(err, r.err); err != nil {
			return nil, err
		}
	}
	return entries, nil
}
