package session

import "github.com/weirmq/weir/core/internal/store"

// Reader is the part of the store that loads use.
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

// Load is a read that a session or a backlog needs, and then its result.
type Load struct {
	// After must be durable before the read begins.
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

	// The session's own.
	scan  *Replay
	stale bool // the link that needed it has gone
}

// Run does the read. It blocks, and needs no lock.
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
	s.needAside().load = l
	s.owner.Load(l)
}

func (s *Session) requestPage() {
	if !s.loading() {
		s.request(s.disk.NextPage(s.env.Budget.Page()))
	}
}

// Loaded takes the result of a load.
func (s *Session) Loaded(l *Load, now store.Time) {
	if s.aside == nil || s.aside.load != l {
		return
	}
	s.aside.load = nil
	s.tidy()
	switch {
	case l.kind == loadPage:
		s.disk.Fill(l)
		if s.link == nil && !s.env.MustTrim(&s.disk.Backlog) && !s.mayPurge(now) {
			s.disk.Release()
		}
	case l.stale:
	case l.kind == loadResends:
		s.fillResends(l.entries)
	default:
		l.scan.fill(l)
	}
	s.SendPending(now)
	s.flush()
}
