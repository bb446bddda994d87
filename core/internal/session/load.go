package session

import "github.com/weirmq/weir/core/internal/store"

// Reader is the part of the store that a Load reads from.
type Reader interface {
	ReadQueue(q store.QueueID, first, last uint64, limit int) ([]store.Entry, uint64, error)
	ReadEntries(q store.QueueID, refs []store.Ref) ([]store.Entry, error)
	StepRetained(r *store.RetainedRead, keys int) (more bool, err error)
}

type loadKind uint8

const (
	loadPage loadKind = iota
	loadResends
	loadRetained
)

// Load describes a disk read that a session or a backlog needs. Once it has run, it also holds the result.
type Load struct {
	// After is the batch that must be durable before the read begins.
	After store.LSN
	// Class is the class of the read's first step.
	Class store.ReadClass

	kind        loadKind
	size        int
	queue       store.QueueID
	first, last uint64
	refs        []store.Ref

	entries  []store.Entry
	nextSeq  uint64
	retained *retainedLoad

	// read is guarded by the lock of the session or group. The steps do not use it.
	read *store.Read
}

// Start gives the read to a pool, which calls done when the read is complete. After Cancel, done may still be called.
func (l *Load) Start(pool *store.ReadPool, r Reader, done func()) {
	l.read = pool.Start(l.After, l.Class, func() (store.ReadClass, error) {
		next, err := l.step(r)
		if next == store.ReadDone && err == nil {
			done()
		}
		return next, err
	})
}

// Cancel ends a read whose result is no longer needed. l may be nil.
func (l *Load) Cancel() {
	if l != nil {
		l.read.Cancel()
	}
}

func (l *Load) step(r Reader) (next store.ReadClass, err error) {
	switch l.kind {
	case loadPage:
		l.entries, l.nextSeq, err = r.ReadQueue(l.queue, l.first, l.last, l.size)
	case loadResends:
		l.entries, err = r.ReadEntries(l.queue, l.refs)
	case loadRetained:
		return l.retained.step(r)
	}
	return store.ReadDone, err
}

// classOfEntries returns the class for an owner that has to read a number of entries, of the given size in all.
func classOfEntries(entries, bytes int64) store.ReadClass {
	const bytesPerKey = 2 << 10 // reading that much of a message takes about as long as reading another key
	return store.ClassOfRead(max(entries, bytes/bytesPerKey))
}

func (s *Session) request(l *Load) {
	s.ensureExtra().load = l
	s.host.Load(l)
}

func (s *Session) requestPage() {
	if !s.loading() {
		s.request(s.disk.NextPage(s.env.Budget.Page()))
	}
}

// cancelLoad ends the read that is under way, so that the session can request another at once.
func (s *Session) cancelLoad() {
	s.extra.load.Cancel()
	s.extra.load = nil
	s.freeExtraIfUnused()
}

// Loaded gives the session the result of a load that it requested, and sends the messages that waited for it.
func (s *Session) Loaded(l *Load, now store.Time) {
	if s.extra == nil || s.extra.load != l {
		return
	}
	s.extra.load = nil
	s.freeExtraIfUnused()
	switch l.kind {
	case loadPage:
		s.disk.Fill(l)
		if s.link == nil && !s.env.MustTrim(&s.disk.Backlog) {
			s.disk.Release()
		}
	case loadResends:
		s.fillResends(l.entries)
	case loadRetained:
		s.extra.replayWork = l.retained.work
		l.retained.replay.fill(&l.retained.RetainedRead)
	}
	s.SendPending(now)
	s.requestFlush()
}

// Size returns the size of the entries that Run has read.
func (l *Load) Size() (n int) {
	for i := range l.entries {
		n += int(l.entries[i].Size)
	}
	return n
}
