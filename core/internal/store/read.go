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
// size reaches limit, or it has passed over many deleted entries. next is the Seq at which to continue.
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
	limit := keyLimit{left: stepKeys}
	lower, upper := entryKey(nil, p.queue, p.next, 0), entryKey(nil, p.queue, last, 1)
	err := limit.scan(r.snapshot, lower, upper, func(key []byte, d *decoder) bool {
		e := d.entry(key)
		if e.Slot != 0 {
			return true
		}
		d.require(!e.Released) // unsent entries are never released, and the caller needs a message
		r.readMessage(&e, d)
		p.add(e)
		limit.left++ // the page's room bounds these entries
		return r.err == nil && p.room > 0
	})
	switch key := limit.stoppedAt; {
	case key != nil:
		// An adopted entry sorts after the queued entry with the same Seq, which has therefore been looked at.
		p.next, p.room = seqOf(key)+flag(len(key) > len(lower)), 0
	case p.room > 0:
		p.next = last + 1
	}
	return cmp.Or(err, r.err)
}

// seqOf returns the Seq in the key of an entry.
func seqOf(key []byte) uint64 { return keyID(key[idKeyLen-1:]) }

// InflightRead reads a session's inflight entries in steps. They may lie far apart, with many deleted entries between them.
type InflightRead struct {
	// Entries has the result after the last step, in the order in which the entries were sent, without their messages.
	Entries []Entry

	store *Store
	queue QueueID
	at    Inflight
	next  []byte // the key at which the next step begins, or nil before the first
	keys  int64  // how many keys the steps have passed over
}

// NewInflightRead returns the read of a session's inflight entries.
func (s *Store) NewInflightRead(q QueueID, f Inflight) *InflightRead {
	return &InflightRead{store: s, queue: q, at: f}
}

// Class returns the class of the next step.
func (r *InflightRead) Class() ReadClass { return ClassOfRead(max(int64(r.at.Count), r.keys)) }

// Step reads the next part. It returns the class of the following step, or ReadDone.
func (r *InflightRead) Step() (ReadClass, error) {
	limit := keyLimit{left: stepKeys}
	if r.next == nil {
		r.addRecent()
		r.next, limit.left = entryKey(nil, r.queue, r.at.Oldest, r.at.OldestSlot), min(int(r.at.Count)+firstStepKeys, stepKeys)
	}
	r.keys += int64(limit.left)
	err := limit.scan(r.store.db, r.next, entryKey(nil, r.queue, r.at.Sent+1, 0), func(key []byte, d *decoder) bool {
		r.Entries = append(r.Entries, d.entry(key))
		return true
	})
	if err == nil && limit.stoppedAt != nil {
		r.next = limit.stoppedAt
		return r.Class(), nil
	}
	slices.SortFunc(r.Entries, func(a, b Entry) int { return a.compare(&b.Ref) })
	r.Entries = slices.CompactFunc(r.Entries, func(a, b Entry) bool { return a.compare(&b.Ref) == 0 })
	return ReadDone, err
}

func (r *InflightRead) addRecent() {
	r.store.stateMu.Lock()
	defer r.store.stateMu.Unlock()
	if q := r.store.state.queues[r.queue]; q != nil && q.recent != nil {
		for _, list := range []*entryList{&q.recent.queued, &q.recent.adopted} {
			for e := range list.between(r.at.Oldest, r.at.Sent) {
				r.Entries = append(r.Entries, Entry{DeliveryOptions: e.DeliveryOptions, Ref: e.Ref, Group: e.Group})
			}
		}
	}
}

// ReadInflight runs all the steps of an InflightRead.
func (s *Store) ReadInflight(q QueueID, f Inflight) ([]Entry, error) {
	for r := s.NewInflightRead(q, f); ; {
		if class, err := r.Step(); class == ReadDone {
			return r.Entries, err
		}
	}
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
