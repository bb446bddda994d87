package store

// QueueID identifies a persistent session or a shared subscription group, and its queue. An id is never reused, so a
// late record for an ended session cannot affect a new session with the same client id.
type QueueID uint64

// Position summarizes a queue, so that its size and progress are known without reading its entries.
type Position struct {
	// Tail is the Seq of the newest entry that was ever added.
	Tail uint64
	// Bytes is the sum of the Size of all entries.
	Bytes int64
	// Entries is the number of entries.
	Entries int64
	// ExpiresFrom is a time before which no queued message expires. It is 0 if none has an expiry.
	ExpiresFrom Time
	Inflight
}

// Inflight tells which entries of a session's queue are inflight: all that remain up to the Seq Sent. There are Count
// of them, and the first has the Seq Oldest. A group has no inflight entries, and its Sent only tells where reading
// can start.
type Inflight struct {
	Sent, Oldest, Count uint64
	// OldestSlot is the Slot of the first inflight entry. It lets a scan skip the deleted entries that were adopted
	// earlier under the same Seq. It is not part of a stored position, and 0 is always correct.
	OldestSlot uint64
	// Groups has the Entry.Group of every inflight entry, and perhaps other groups too. The slice is immutable.
	Groups []QueueID
}

func (p *Position) append(dst []byte) []byte {
	return appendInts(p.appendCounts(dst), uint64(p.ExpiresFrom))
}

// appendCounts appends the fields that a Progress record has in the replicated journal.
func (p *Position) appendCounts(dst []byte) []byte {
	dst = appendInts(dst, p.Tail, uint64(p.Bytes), p.Sent, p.Oldest, p.Count, uint64(len(p.Groups)))
	for _, id := range p.Groups {
		dst = appendInts(dst, uint64(id))
	}
	return appendInts(dst, uint64(p.Entries))
}

// uncounted is the value of Entries in a Position that was stored without that field.
const uncounted = -1

// longAgo is the value of ExpiresFrom in a Position that was stored without that field.
const longAgo Time = 1

func (d *decoder) position() Position {
	p := d.positionCounts()
	p.ExpiresFrom = longAgo
	if len(d.b) > 0 {
		p.ExpiresFrom = d.time()
	}
	return p
}

func (d *decoder) positionCounts() Position {
	p := Position{d.uint(), int64(d.uint()), uncounted, 0, Inflight{Sent: d.uint(), Oldest: d.uint(), Count: d.uint()}}
	for range d.count() {
		p.Groups = append(p.Groups, QueueID(d.uint()))
	}
	if len(d.b) > 0 {
		p.Entries = int64(d.uint())
	}
	return p
}

type queue struct {
	Position
	id      QueueID
	touched bool
	extent  extent
	recent  *recentQueue // nil if Pebble has all of the queue
}

type counters struct {
	lastQueue, lastBody, lastRetainSeq, retained uint64
	lastMessage                                  MessageID
}

func (c counters) append(dst []byte) []byte {
	return appendInts(dst, c.lastQueue, c.lastBody, c.lastRetainSeq, c.retained, uint64(c.lastMessage))
}

func (d *decoder) counters() counters {
	c := counters{lastQueue: d.uint(), lastBody: d.uint(), lastRetainSeq: d.uint(), retained: d.uint()}
	if len(d.b) > 0 {
		c.lastMessage = MessageID(d.uint())
	}
	return c
}

// state is the part of the store that the committer keeps in memory. Readers use queues and the recent entries, so the
// committer changes those only under Store.stateMu.
type state struct {
	counters
	queues     map[QueueID]*queue
	recent     recent
	entries    int64 // the number of entries in all queues
	garbage    []garbage
	nextExpiry Time
}

func (s *Store) loadState() error {
	s.stateMu.Lock()
	defer s.stateMu.Unlock()
	st := &s.state
	*st = state{queues: map[QueueID]*queue{}, nextExpiry: Never}
	_, err := get(s.db, []byte{counterSpace}, func(d *decoder) {
		st.counters = d.counters()
	})
	each := func(space byte, visit func(key []byte, d *decoder) bool) {
		if err == nil {
			err = scan(s.db, []byte{space}, []byte{space + 1}, visit)
		}
	}
	each(positionSpace, func(key []byte, d *decoder) bool {
		id, at := QueueID(keyID(key)), d.position()
		st.queues[id] = &queue{id: id, Position: at, extent: extent{peak: at.Bytes}}
		return true
	})
	for _, q := range st.queues {
		if err == nil && q.Entries == uncounted {
			err = s.countEntries(q)
		}
		st.entries += q.Entries
	}
	each(garbageSpace, func(key []byte, _ *decoder) bool {
		st.garbage = append(st.garbage, garbage{queue: QueueID(keyID(key))})
		return true
	})
	each(expirySpace, func(key []byte, _ *decoder) bool {
		st.nextExpiry = Time(keyID(key))
		return false
	})
	s.lastQueue.Store(st.lastQueue)
	s.lastMessage.Store(uint64(st.lastMessage))
	s.exportState()
	return err
}

func (s *Store) countEntries(q *queue) error {
	q.Entries = 0
	if q.Bytes == 0 {
		return nil
	}
	return scan(s.db, idKey(nil, entrySpace, q.id), idKey(nil, entrySpace, q.id+1), func([]byte, *decoder) bool {
		q.Entries++
		return true
	})
}

// exportState copies the parts of the state that other goroutines read into atomic fields.
func (s *Store) exportState() {
	s.retained.Store(int64(s.state.retained))
	s.queued.Store(s.state.entries)
	s.nextExpiry.Store(int64(s.state.nextExpiry))
}

// adjustSize records that an entry of the given size has joined a queue (sign +1) or left it (sign -1).
func (b *batch) adjustSize(q *queue, size uint32, sign int64) {
	q.Bytes += sign * int64(size)
	q.Entries += sign
	b.entries += sign
}

// create creates a queue, unless it exists.
func (b *batch) create(id QueueID) {
	if b.queues[id] == nil {
		b.queues[id] = &queue{id: id}
		b.lastQueue = max(b.lastQueue, uint64(id))
		b.touch(id)
	}
}

// touch marks a queue's position as changed, and returns the queue. It returns nil if the queue has been deleted.
func (b *batch) touch(id QueueID) *queue {
	q := b.queues[id]
	if q != nil && !q.touched {
		q.touched = true
		b.touched = append(b.touched, q)
	}
	return q
}

// logPositions adds the positions that have changed to the commit log.
func (b *batch) logPositions() {
	for _, q := range b.touched {
		q.touched = false
		if q.Bytes == 0 {
			q.Inflight, q.ExpiresFrom = Inflight{Sent: q.Tail}, 0
		}
		if b.queues[q.id] == q {
			b.maybeCompact(q.id, &q.extent, q.Bytes)
			b.logSet(idKey(b.key, positionSpace, q.id), q.Position.append(b.value[:0]))
			b.recent.of(q).positionIn = b.segment()
		}
	}
	clear(b.touched)
	b.touched = b.touched[:0]
}
