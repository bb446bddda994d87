package store

import "errors"

// OldestReceivedAt returns the ReceivedAt of the first message in a queue from Seq first to Seq last. It leaves out adopted
// entries, and released ones, which have no message. It returns 0 if there is no such message, or none near first.
//
// Unlike ReadQueue, it may be given entries that have been sent, and it reads no payload from the commit log.
func (s *Store) OldestReceivedAt(q QueueID, first, last uint64) (Time, error) {
	at, last := s.oldestRecent(q, first, last)
	if first > last {
		return at, nil
	}
	r := s.readStored()
	defer r.close()
	readTime := func(d *decoder) {
		m, _ := d.storedMessage()
		at = m.ReceivedAt
	}
	var bodyErr error
	limit := keyLimit{left: stepKeys}
	err := limit.scan(r.snapshot, entryKey(nil, q, first, 0), entryKey(nil, q, last, 1), func(key []byte, d *decoder) bool {
		switch e := d.entry(key); {
		case e.Slot != 0 || e.Released:
			return true
		case e.Body == 0:
			readTime(d)
		default:
			_, bodyErr = get(r.snapshot, idKey(nil, bodySpace, e.Body), readTime)
		}
		return false
	})
	return at, errors.Join(err, bodyErr)
}

// oldestRecent is OldestReceivedAt for the recent entries. It also returns the last Seq that may be in Pebble.
func (s *Store) oldestRecent(id QueueID, first, last uint64) (at Time, lastStored uint64) {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	q := s.state.queues[id]
	if q == nil || q.recent == nil || q.recent.queued.Len() == 0 {
		return 0, last
	}
	for e := range q.recent.queued.between(first, last) {
		if !e.Released {
			at = e.Message.ReceivedAt
			break
		}
	}
	return at, min(last, q.recent.queued.At(0).Seq-1)
}
