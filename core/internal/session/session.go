// Package session is the state machine of one MQTT session: which messages are inflight, which are queued, and which
// packet is sent next. It does no I/O and reads no clock. Events and the time come in as method calls. Outgoing bytes
// go to a [Link], durable changes to a [Journal], and all other effects to a [Host].
//
// A persistent session has a queue in the store, which it reads through a [Backlog]. Messages that are not stored
// (all messages of a clean session, and QoS 0 messages) are sent at once if possible, and otherwise join the waiting
// list in memory. The window holds the QoS 1 and 2 deliveries that are inflight.
//
// A session is not safe for concurrent use. The host's mutex guards the session and its link.
package session

import (
	"slices"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
)

// Journal receives a session's durable changes. The records of one Append are committed atomically.
type Journal interface {
	Append(...store.Record) store.LSN
	// AppendDeferred is Append for records that need no fsync of their own.
	AppendDeferred(...store.Record) store.LSN
	Congested() bool
}

// Env holds the settings and resources that the sessions of a broker share. A durable consumer has a copy with its own
// limit on the backlog.
type Env struct {
	Journal Journal
	Budget  *Budget
	Sweeps  Sweeps
	// MaxOutput limits the bytes that one session may have in memory.
	MaxOutput int
	// MaxBacklog limits the bytes of one stored queue. If Trim is set, a queue over the limit drops its oldest messages.
	MaxBacklog int64
	Trim       bool
	// Retry is how many milliseconds pass before an unacknowledged packet is first resent to an MQTT 3.x client. 0
	// means that it is never resent on a timer.
	Retry store.Time
	// JournalOrdered is set if messages always reach the sessions in journal order, as they do in a cluster.
	JournalOrdered bool
	// Tracing is set while hosts want a call of Host.Traced for every Step.
	Tracing *atomic.Bool
}

// MustTrim reports whether a backlog is over its limit and must drop its oldest messages.
func (e *Env) MustTrim(b *Backlog) bool { return e.Trim && b.Bytes > e.MaxBacklog }

// Host is the caller of a session, and does the session's I/O. Apart from those of Sweepable, its methods are called with
// the session locked.
type Host interface {
	Sweepable
	// Flush asks the host to call AppendChanges soon, and to write the link's output.
	Flush()
	// Load asks the host to start the read l, and to pass it to Loaded when it is complete.
	Load(l *Load)
	// AuthorizeReceive decides whether the client may receive m. assured is set if the delivery is at QoS 1 or 2.
	AuthorizeReceive(m *store.Message, assured bool) ReceiveVerdict
	// RequeueRecord returns the record that appends m, a kept message, to a shared subscription group's queue.
	RequeueRecord(m *store.Message, group store.QueueID) store.Record
	// Dropped reports a message that will not be delivered.
	Dropped(Drop, *store.Message)
	// Traced reports a step of a delivery while Env.Tracing is set. m is nil if the step is an acknowledgement.
	Traced(step Step, m *store.Message, opts store.DeliveryOptions, packetID uint16)
}

// Drop is the reason why a message was not delivered.
type Drop uint8

const (
	// Shed means that a QoS 0 message found the client's output full.
	Shed Drop = iota
	// Overflow means that a QoS 1 or 2 message found a clean session's output full. The session accepts no more
	// messages after that, and the host must end it.
	Overflow
	// Trimmed means that the message was the oldest in a full backlog.
	Trimmed
	// Expired means that the message expired before its delivery began.
	Expired
	// TooLarge means that the message exceeds the client's Maximum Packet Size.
	TooLarge
	// DeniedToGroup means that no member of a shared subscription group is authorized to receive the message.
	DeniedToGroup
	// Denied means that the client is not authorized to receive the message.
	Denied
	// Offline means that a QoS 0 message arrived for a persistent session that has no connection.
	Offline
	// Discarded means that the session ended while the message was still queued or inflight.
	Discarded
	// Drops is the number of reasons.
	Drops
)

// Loss reports whether the drop is a loss, that is, whether the client should have received the message.
func (d Drop) Loss() bool { return d != Denied && d != Offline }

// Session is the state of one session.
type Session struct {
	env   *Env
	host  Host
	link  *Link            // nil while offline
	disk  *persistentState // nil for a session that ends with its connection
	extra *sessionExtra

	window window

	// waiting is the waiting list: messages that are not stored and cannot be sent yet. messageBytes is their weight,
	// plus the weight of the inflight messages that are in memory.
	waiting      fifo.Queue[store.Entry]
	messageBytes int
	// qos0Blockers counts what a new QoS 0 message must not overtake: the QoS 0 messages in the waiting list, and the
	// retained replays. A replay counts twice until its record is committed. While the count is 0, a QoS 0 message
	// can be sent at once.
	qos0Blockers int
}

// persistentState is the state that only a persistent session has.
type persistentState struct {
	Backlog
	inflight     store.Inflight
	progress     *store.Progress // changes that are not in the journal yet
	endedReplays []store.Record  // removals of finished replays that are not in the journal yet
	lsn          store.LSN       // the batch with the last change that is in the journal
	lastSlot     uint64
	lastReplay   uint64
	maybeSent    store.MaybeSent
	returned     int32 // how many of inflight.Count went back to their groups since the last Attach
	// urgent is set if progress needs a commit of its own. It does not if it only records messages that were sent
	// early, or acknowledgements, unless publishers may be waiting for the room that those make.
	urgent bool
}

// Init starts a new session. It is persistent if queue is not 0.
func (s *Session) Init(env *Env, host Host, queue store.QueueID) {
	*s = Session{env: env, host: host}
	if queue != 0 {
		s.disk = &persistentState{Backlog: NewBacklog(queue, store.Position{})}
	}
}

// Restore starts a persistent session from its stored state.
func (s *Session) Restore(env *Env, host Host, stored *store.StoredSession) {
	*s = Session{env: env, host: host}
	s.disk = &persistentState{
		Backlog: NewBacklog(stored.Queue, stored.Position), inflight: stored.Inflight, maybeSent: stored.MaybeSent,
	}
	s.disk.ScheduleSweep(env.Sweeps, host)
	if stored.ExpiresAt == 0 {
		// The client was connected when the broker stopped. A QoS 1 PUBLISH does not wait for its record to reach the
		// disk, so up to a full window of messages may have been sent without a record.
		count := max(int(stored.Window)-int(stored.Count), stored.MaybeSent.Count)
		s.disk.maybeSent = store.MaybeSent{Count: count, To: stored.Tail}
	}
	for _, id := range stored.Received {
		s.setReceived(id, earlierLink)
	}
	for _, id := range stored.ReceivedBeforeBackup {
		s.setReceived(id, beforeBackup)
	}
	s.restoreReplays(stored)
}

// MaybeSent returns the messages that may have been sent before a crash. The host saves it in the session's record,
// because the broker may restart again, or another node take the session, before the client reconnects.
func (s *Session) MaybeSent() store.MaybeSent {
	if s.disk == nil {
		return store.MaybeSent{}
	}
	return s.disk.maybeSent
}

// Inflight commits pending changes and returns the range of inflight entries. The host reads that range for Attach,
// after everything in the journal has become durable.
func (s *Session) Inflight() store.Inflight {
	if s.disk == nil {
		return store.Inflight{}
	}
	s.AppendChanges()
	return s.disk.inflight
}

// BacklogBytes returns the size of the session's stored messages.
func (s *Session) BacklogBytes() int64 {
	if s.disk == nil {
		return 0
	}
	return s.disk.Bytes
}

// Attach connects the session to a link whose CONNACK has been sent. inflight is the result of a store.InflightRead for
// the range that Inflight returned. Those entries are resent before anything else [MQTT-4.4.0-1].
func (s *Session) Attach(link *Link, inflight []store.Entry, now store.Time) {
	s.link = link
	if s.disk != nil {
		s.disk.returned = 0
	}
	for i := range inflight {
		s.restoreInflight(&inflight[i])
	}
	s.SendPending(now)
}

// Detach disconnects the session from its link, and frees all the messages that it has in memory. It returns the
// unacknowledged shared deliveries, which the host must give back to their groups.
func (s *Session) Detach() (shared []*SharedDelivery) {
	if s.link == nil {
		return nil
	}
	shared = s.sharedDeliveries()
	s.endIntake()
	s.AppendChanges()
	s.link.account.Set(s.env.Budget, s.link.Len())
	s.link, s.window, s.waiting, s.messageBytes = nil, window{}, fifo.Queue[store.Entry]{}, 0
	s.qos0Blockers = s.Replays() + s.uncommittedReplays()
	if s.extra != nil {
		s.extra.deferred = nil
	}
	for _, replay := range s.replays() {
		replay.page, replay.pageBytes, replay.exhausted, replay.afterWaiting = nil, 0, false, s.extra.waitingTaken
	}
	for id, when := range s.received() {
		if when == thisLink {
			s.extra.received[id] = earlierLink
		}
	}
	if s.loading() && (s.extra.load.kind != loadPage || !s.env.MustTrim(&s.disk.Backlog)) {
		s.cancelLoad()
	}
	if s.disk != nil {
		s.disk.Release()
	}
	return shared
}

// ReturnedToGroup records that n inflight entries, of size bytes in total, were moved back to their group's queue.
func (s *Session) ReturnedToGroup(n int, size int64) {
	if s.disk != nil {
		s.disk.Bytes -= size
		s.disk.returned += int32(n)
	}
}

// End resets an offline session, so that it ignores messages and loads that arrive later.
func (s *Session) End() {
	if s.disk != nil {
		s.disk.CancelSweep(s.env.Sweeps, s.host)
	}
	if s.loading() {
		s.cancelLoad()
	}
	*s = Session{env: s.env, host: s.host}
}

// AppendChanges appends the session's pending changes to the journal, atomically with the other records given. It returns
// the LSN that covers all of the session's changes so far.
func (s *Session) AppendChanges(others ...store.Record) store.LSN {
	d := s.disk
	if d == nil {
		if len(others) == 0 {
			return 0
		}
		return s.env.Journal.Append(others...)
	}
	records := slices.Clip(others)
	if len(others) == 0 && d.progress != nil {
		records = d.progress.Room()
	}
	mayWait := len(others) == 0 && !d.urgent && len(s.replays()) == 0 && len(d.endedReplays) == 0
	if d.progress != nil {
		if s.link != nil {
			s.window.summarize(&d.inflight)
		}
		d.progress.Inflight = d.inflight
		records, d.progress, d.endedReplays = append(append(records, d.progress), d.endedReplays...), nil, nil
	}
	if replay := s.firstReplay(); replay != nil && replay.unsaved {
		records = append(records, replay.record(false))
	}
	switch {
	case len(records) == 0:
	case mayWait: // a lost acknowledgement only repeats a message, and the publisher of an early message asks for its commit
		d.lsn = s.env.Journal.AppendDeferred(records...)
	default:
		d.lsn, d.urgent = s.env.Journal.Append(records...), false
	}
	return d.lsn
}

// progress returns the record that collects changes until the next AppendChanges.
func (s *Session) progress() *store.Progress {
	if s.disk.progress == nil {
		s.disk.progress = store.NewProgress(s.disk.Queue)
		s.requestFlush()
	}
	return s.disk.progress
}

// requestFlush calls Host.Flush, unless an earlier call is still outstanding.
func (s *Session) requestFlush() {
	if s.link != nil && !s.link.dirty {
		s.link.dirty = true
		s.host.Flush()
	}
}

// ChargeBudget charges the budget for the memory that the session still uses. The host calls it after each write.
func (s *Session) ChargeBudget() {
	if s.link != nil {
		n := s.link.Len() + s.messageBytes
		if s.disk != nil {
			n += s.disk.pageBytes
		}
		if replay := s.firstReplay(); replay != nil {
			n += replay.pageBytes
		}
		s.link.account.Set(s.env.Budget, n)
		s.link.account.setWindow(s.env.Budget, s.window.Len())
	}
}
