// Package session is the state machine of one MQTT session: what is in flight, what waits,
// and what goes on the wire next. It does no I/O and reads no clock. Events and the time
// come in through methods; bytes go out to a [Link], records to a [Journal], and everything
// else to an [Owner].
//
// A session is not safe for concurrent use. Its owner's mutex guards it and its link.
package session

import (
	"slices"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
)

// Journal takes a session's durable changes. The records of one call commit together.
type Journal interface {
	Append(...store.Record) store.LSN
	Congested() bool
}

// Env is what all the sessions of a broker share.
type Env struct {
	Journal Journal
	Budget  *Budget
	// MaxOutput bounds the bytes that one session holds in memory.
	MaxOutput int
	// MaxBacklog bounds the bytes of one queue. If Trim is set, the oldest messages go beyond it.
	MaxBacklog int64
	Trim       bool
	// Retry is the first wait, in milliseconds, before a 3.x client is sent an
	// unacknowledged packet again. 0 means never.
	Retry store.Time
	// JournalOrdered says that every message has its place in the journal's order when it is delivered, as in a cluster.
	JournalOrdered bool
	// Tracing is set while owners want to be told of every Step.
	Tracing atomic.Bool
}

// MustTrim reports whether a backlog must lose its oldest messages.
func (e *Env) MustTrim(b *Backlog) bool { return e.Trim && b.Bytes > e.MaxBacklog }

// Host carries out a session's effects. Its methods are called with the session locked.
type Host interface {
	// Flush asks for a call of Commit, and for the link's output to be written.
	Flush()
	// Load asks for l to be run and handed to Loaded.
	Load(l *Load)
	// AuthorizeReceive tells whether the client may be sent m. assured is set if that would be at QoS 1 or 2.
	AuthorizeReceive(m *store.Message, assured bool) ReceiveVerdict
	// RequeueRecord returns the record that puts a kept message at the end of a group's queue.
	RequeueRecord(m *store.Message, group store.QueueID) store.Record
	// Dropped reports a message that will not be delivered.
	Dropped(Drop, *store.Message)
	// Traced reports a step of a delivery while Env.Tracing is set. m is nil for an acknowledgement.
	Traced(step Step, m *store.Message, t store.DeliveryOptions, packetID uint16)
}

// Drop is why a message was not delivered.
type Drop uint8

const (
	// Shed is a QoS 0 message for a client whose output is full.
	Shed Drop = iota
	// Overflow is a QoS 1 or 2 message for a clean session whose output is full. The
	// session takes nothing after it, and the owner must end it.
	Overflow
	// Trimmed is the oldest message of a full backlog.
	Trimmed
	// Expired is a message whose lifetime ended before its delivery began.
	Expired
	// TooLarge is a message beyond the client's Maximum Packet Size.
	TooLarge
	// DeniedToGroup is a group's message that no member may be sent.
	DeniedToGroup
	// Denied is a message whose Permit was Refused.
	Denied
	// Offline is a QoS 0 message for a persistent session without a connection.
	Offline
	// Discarded is a message that the session still held when it ended.
	Discarded
	// Drops is the number of causes.
	Drops
)

// Loss reports whether the client was meant to get the message.
func (d Drop) Loss() bool { return d != Denied && d != Offline }

// Session is the state of one session.
type Session struct {
	env   *Env
	owner Host
	link  *Link   // nil while offline
	disk  *onDisk // nil for a session that ends with its connection
	aside *aside

	window window

	// waiting holds messages that are not stored and cannot be sent yet; held is their
	// weight, with that of the copies in the window.
	waiting fifo.Queue[store.Entry]
	held    int
	// behind counts the scans, those that are starting once more, and the QoS 0 messages that
	// wait. While it is 0, a QoS 0 message overtakes nothing that it must follow.
	behind int
}

// onDisk is the part that only a persistent session has.
type onDisk struct {
	Backlog
	flight   store.Inflight
	progress *store.Progress // changes not yet in the journal
	ended    []store.Record  // likewise, for scans
	lsn      store.LSN       // of the last change that is
	lastSlot uint64
	lastScan uint64
	unsure   store.MaybeSent
	returned int // of flight.Count, since the session was last attached
	// lapses is when the next message expires, if that is known; see purge.
	lapses store.Time
}

// Init starts a new session. It is persistent if queue is not 0.
func (s *Session) Init(env *Env, owner Host, queue store.QueueID) {
	*s = Session{env: env, owner: owner}
	if queue != 0 {
		s.disk = &onDisk{Backlog: NewBacklog(queue, store.Position{})}
	}
}

// Restore starts a session from what the store held.
func (s *Session) Restore(env *Env, owner Host, stored *store.StoredSession) {
	*s = Session{env: env, owner: owner}
	s.disk = &onDisk{Backlog: NewBacklog(stored.Queue, stored.Position), flight: stored.Inflight, unsure: stored.MaybeSent}
	if stored.ExpiresAt == 0 { // it was connected, and a QoS 1 send does not wait for the disk
		s.disk.unsure = store.MaybeSent{Count: max(int(stored.Window)-int(stored.Count), stored.MaybeSent.Count), To: stored.Tail}
	}
	for _, id := range stored.Received {
		s.remember(id, earlier)
	}
	for _, id := range stored.ReceivedBeforeBackup {
		s.remember(id, beforeBackup)
	}
	for _, scan := range stored.Replays {
		s.addScan(&Replay{RetainedReplay: scan, clientID: stored.ClientID, ready: true, begun: true})
		s.disk.lastScan = scan.Number
	}
}

// MaybeSent is for the session's record, since another restart, or another node, may come before the client does.
func (s *Session) MaybeSent() store.MaybeSent {
	if s.disk == nil {
		return store.MaybeSent{}
	}
	return s.disk.unsure
}

// Inflight tells which entries to read for Attach, once all that is in the journal is durable.
func (s *Session) Inflight() store.Inflight {
	if s.disk == nil {
		return store.Inflight{}
	}
	s.Commit()
	return s.disk.flight
}

// BacklogBytes returns the size of the session's stored messages.
func (s *Session) BacklogBytes() int64 {
	if s.disk == nil {
		return 0
	}
	return s.disk.Bytes
}

// Attach puts the session on a link that has been sent its CONNACK. inflight is what
// store.ReadFlight gave for Flight; it is sent again, before anything else [MQTT-4.4.0-1].
func (s *Session) Attach(link *Link, inflight []store.Entry, now store.Time) {
	if s.link = link; s.disk != nil {
		s.disk.returned = 0
	}
	for i := range inflight {
		s.restoreFlight(&inflight[i])
	}
	s.SendPending(now)
}

// Detach takes the session off its link, and returns its loans. An offline session holds no
// message in memory.
func (s *Session) Detach() (loans []*SharedDelivery) {
	if s.link == nil {
		return nil
	}
	loans = s.loans()
	s.Commit()
	s.link.account.Set(s.env.Budget, s.link.Len())
	s.link, s.window, s.waiting, s.held, s.behind = nil, window{}, fifo.Queue[store.Entry]{}, 0, len(s.scans())+s.starting()
	if s.aside != nil {
		s.aside.late = nil
	}
	for _, scan := range s.scans() {
		scan.page, scan.pageBytes, scan.exhausted, scan.follows = nil, 0, false, s.aside.taken
	}
	for id, when := range s.received() {
		if when == thisLink {
			s.aside.received[id] = earlier
		}
	}
	if s.loading() {
		s.aside.load.stale = true
	}
	if s.disk != nil {
		s.disk.Release()
	}
	return loans
}

// Returned notes that n entries of the given size have gone back to their group.
func (s *Session) Returned(n int, size int64) {
	if s.disk != nil {
		s.disk.Bytes -= size
		s.disk.returned += n
	}
}

// End makes an offline session ignore what is still on its way to it.
func (s *Session) End() { *s = Session{env: s.env, owner: s.owner} }

// Commit appends the session's pending changes to the journal, together with any others
// given. It returns the LSN that covers all of the session's changes so far.
func (s *Session) Commit(others ...store.Record) store.LSN {
	d := s.disk
	if d == nil {
		if len(others) == 0 {
			return 0
		}
		return s.env.Journal.Append(others...)
	}
	records := slices.Clip(others)
	if d.progress != nil {
		if s.link != nil {
			s.window.describe(&d.flight)
		}
		d.progress.Inflight = d.flight
		records, d.progress, d.ended = append(append(records, d.progress), d.ended...), nil, nil
	}
	if scan := s.firstScan(); scan != nil && scan.moved {
		records = append(records, scan.record(false))
	}
	if len(records) > 0 {
		d.lsn = s.env.Journal.Append(records...)
	}
	return d.lsn
}

// progress returns the record that gathers changes until the next Commit.
func (s *Session) progress() *store.Progress {
	if s.disk.progress == nil {
		s.disk.progress = &store.Progress{Queue: s.disk.Queue}
		s.flush()
	}
	return s.disk.progress
}

func (s *Session) flush() {
	if s.link != nil && !s.link.dirty {
		s.link.dirty = true
		s.owner.Flush()
	}
}

// Account charges the budget with what the session still holds after a write.
func (s *Session) Account() {
	if s.link != nil {
		n := s.link.Len() + s.held
		if s.disk != nil {
			n += s.disk.pageBytes
		}
		if scan := s.firstScan(); scan != nil {
			n += scan.pageBytes
		}
		s.link.account.Set(s.env.Budget, n)
		s.link.account.setWindow(s.env.Budget, s.window.Len())
	}
}
