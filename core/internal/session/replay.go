package session

import (
	"slices"

	"github.com/weirmq/weir/core/internal/store"
)

// Replay sends the matching retained messages to a new subscription, a page at a time. It leaves out messages that
// were retained after its RetainSeq, because the subscription receives those live.
type Replay struct {
	store.RetainedReplay
	clientID     string
	afterWaiting uint64    // the replay waits until sessionExtra.waitingTaken reaches this
	missed       uint64    // see store.RetainedQuery.Missed
	lsn          store.LSN // covers every retained message up to RetainSeq and up to missed

	page      []*store.Message
	pageBytes int
	next      string // the topic at which the next page begins
	// ready is set once the replay's place in the backlog is known, begun once a page has been read, and exhausted if
	// the current page is the last. unsaved is set while From is ahead of its value in the journal.
	ready, begun, exhausted, unsaved bool
}

// AddReplay queues a replay of the retained messages up to retainSeq, all of which are on disk once lsn is durable.
// For a persistent session, the host must commit the replay's record and then call StartReplay.
func (s *Session) AddReplay(clientID string, sub store.Subscription, retainSeq uint64, lsn store.LSN) *Replay {
	replay := &Replay{
		RetainedReplay: store.RetainedReplay{Subscription: sub, RetainSeq: retainSeq},
		clientID:       clientID, lsn: lsn, ready: s.disk == nil,
	}
	if d := s.disk; d != nil {
		d.lastReplay++
		replay.Queue, replay.Number = d.Queue, d.lastReplay
		s.ensureExtra().uncommitted++
		s.qos0Blockers++
	}
	s.appendReplay(replay)
	return replay
}

func (s *Session) appendReplay(replay *Replay) {
	s.setReplays(append(s.replays(), replay))
	replay.afterWaiting = s.extra.waitingTaken + uint64(s.waiting.Len())
	s.qos0Blockers++
}

// deferredEntry is a message that is not stored, and must be sent after the replay with the given number.
type deferredEntry struct {
	store.Entry
	replay uint64
}

// StartReplay lets a persistent session's replay begin. The replay waits for the backlog up to the Seq after, and for
// the messages that are in the waiting list now. Replays start in the order in which they were added.
func (s *Session) StartReplay(replay *Replay, after uint64, now store.Time) {
	if s.uncommittedReplays() == 0 { // the session has ended
		return
	}
	x := s.extra
	replay.After, replay.afterWaiting, replay.ready = after, x.waitingTaken+uint64(s.waiting.Len()), true
	for ; len(x.deferred) > 0 && x.deferred[0].replay == replay.Number; x.deferred = x.deferred[1:] {
		s.pushWaiting(x.deferred[0].Entry)
	}
	s.qos0Blockers--
	x.uncommitted--
	if x.uncommitted == 0 {
		x.deferred = nil
		s.freeExtraIfUnused()
	}
	s.SendPending(now)
	s.requestFlush()
}

// ResumeReplays is called before Attach, with the latest retain sequence number and the LSN that covers it.
// Unfinished replays then include the messages retained meanwhile that the offline session missed because they were
// at QoS 0.
func (s *Session) ResumeReplays(retainSeq uint64, lsn store.LSN) {
	for _, replay := range s.replays() {
		replay.missed, replay.lsn = retainSeq, lsn
	}
}

// Replays returns the number of unfinished replays.
func (s *Session) Replays() int { return len(s.replays()) }

// ReplayAwaitsDisk reports whether the first replay has not begun because it waits for a commit or a read.
func (s *Session) ReplayAwaitsDisk() bool {
	replay := s.firstReplay()
	return replay != nil && !replay.begun && (!replay.ready || s.loading())
}

// CancelReplays ends the replays for a topic filter.
func (s *Session) CancelReplays(filter string) {
	s.setReplays(slices.DeleteFunc(s.replays(), func(replay *Replay) bool {
		if replay.Filter != filter {
			return false
		}
		s.endReplay(replay)
		return true
	}))
}

func (s *Session) endReplay(replay *Replay) {
	s.qos0Blockers--
	replay.unsaved = false
	if s.disk != nil {
		s.disk.endedReplays = append(s.disk.endedReplays, replay.record(true))
		s.progress()
	}
}

func (replay *Replay) record(remove bool) *store.RetainedReplay {
	r := replay.RetainedReplay
	r.Remove, replay.unsaved = remove, false
	return &r
}

func (replay *Replay) fill(l *Load) {
	replay.page, replay.next, replay.exhausted, replay.begun = l.retained, l.nextTopic, l.nextTopic == "", true
	for _, m := range replay.page {
		replay.pageBytes += m.Weight()
	}
	replay.skipAhead()
}

// skipAhead moves the cursor past the topics that did not match, once the whole page has been sent.
func (replay *Replay) skipAhead() {
	if len(replay.page) == 0 && !replay.exhausted {
		replay.From = replay.next
	}
}

// sendNextRetained sends the replay's next message, or ends the replay. It reports whether it made progress.
func (s *Session) sendNextRetained(replay *Replay, now store.Time) bool {
	switch {
	case len(replay.page) > 0:
	case replay.exhausted:
		s.endReplay(replay)
		s.extra.replays[0] = nil
		s.setReplays(s.extra.replays[1:])
		return true
	default:
		s.requestRetained(replay)
		return false
	}
	m := replay.page[0]
	// A message that is sent because of a new subscription has RETAIN set (3.1.1 [MQTT-3.3.1-8]).
	e := store.Entry{Message: m, DeliveryOptions: store.DeliveryOptions{QoS: min(m.QoS, replay.QoS), Retain: true}}
	if e.QoS > 0 && !s.canSendDeferrable() {
		return false
	}
	verdict := s.authorizeAhead(len(replay.page), func(i int) (*store.Message, bool) {
		return replay.page[i], min(replay.page[i].QoS, replay.QoS) > 0
	})
	if verdict == ReceivePending {
		return false
	}
	if replay.ID != 0 {
		e.IDs = []uint32{replay.ID}
	}
	replay.page[0] = nil
	replay.pageBytes -= m.Weight()
	replay.page, replay.From, replay.unsaved = replay.page[1:], string(m.Topic)+"\x00", true
	replay.skipAhead()
	switch {
	case m.Expired(now):
	case verdict == ReceiveAllowed:
		s.send(&e, now)
	default:
		s.host.Dropped(Denied, m)
	}
	return true
}

func (s *Session) requestRetained(replay *Replay) {
	if s.loading() {
		return
	}
	query := store.RetainedQuery{
		Filter: replay.Filter, From: replay.From, RetainSeq: replay.RetainSeq, Missed: replay.missed, QoS: replay.QoS,
	}
	if replay.NoLocal { // [MQTT-3.8.3-3]
		query.Except = replay.clientID
	}
	s.request(&Load{kind: loadRetained, After: replay.lsn, replay: replay, query: query, size: s.env.Budget.Page()})
}
