package session

import "github.com/weirmq/weir/core/internal/store"

// Reader is the part of the store that a Load reads from.
type Reader interface {
	ReadQueue(q store.QueueID, first, last uint64, limit int) ([]store.Entry, uint64, error)
	ReadEntries(q store.QueueID, refs []store.Ref) ([]store.Entry, error)
	ReadRetained(q store.RetainedQuery, limit int) ([]*store.Message, string, error)
}

type loadKind uint8

const (
	loadPage loadKind = iota
	loadResends
	loadRetained
)

// Load describes a disk read that a session or a backlog needs. After Run, it also holds the result.
type Load struct {
	// After is the batch that must be durable before the read begins.
	After store.LSN

	kind        loadKind
	size        int
	queue       store.QueueID
	first, last uint64
	refs        []store.Ref
	query       store.RetainedQuery

	entries   []store.Entry
	nextSeq   uint64
	retained  []*store.Message
	nextTopic string

	// Only the session uses the remaining fields; Run does not.
	replay *Replay
	stale  bool // the connection that needed the read has ended
}

// Run does the read. It blocks on the disk, and does not need the session's lock.
func (l *Load) Run(r Reader) (err error) {
	switch l.kind {
	case loadPage:
		l.entries, l.nextSeq, err = r.ReadQueue(l.queue, l.first, l.last, l.size)
	case loadResends:
		l.entries, err = r.ReadEntries(l.queue, l.refs)
	case loadRetained:
		l.retained, l.nextTopic, err = r.ReadRetained(l.query, l.size)
	}
	return err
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

// Loaded gives the session the result of a load that it requested, and sends the messages that waited for it.
func (s *Session) Loaded(l *Load, now store.Time) {
	if s.extra == nil || s.extra.load != l {
		return
	}
	s.extra.load = nil
	s.freeExtraIfUnused()
	switch {
	case l.kind == loadPage:
		s.disk.Fill(l)
		if s.link == nil && !s.env.MustTrim(&s.disk.Backlog) {
			s.disk.Release()
		}
	case l.stale:
	case l.kind == loadResends:
		s.fillResends(l.entries)
	default:
		l.replay.fill(l)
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
