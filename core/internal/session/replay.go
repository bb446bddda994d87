package session

import (
	"slices"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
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
	cancelled                        bool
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
	if index := s.extra.byFilter; index != nil {
		index[replay.Filter] = append(index[replay.Filter], replay)
	}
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
func (s *Session) Replays() int {
	if s.extra == nil {
		return 0
	}
	return len(s.extra.replays) - s.extra.cancelled
}

// ReplayAwaitsDisk reports whether the first replay has not begun because it waits for a commit or a read.
func (s *Session) ReplayAwaitsDisk() bool {
	replay := s.firstReplay()
	return replay != nil && !replay.begun && (!replay.ready || s.loading())
}

// CancelReplays ends the replays for a topic filter. The host must call SendPending afterwards. The amortized cost does not
// depend on the number of other replays, since an UNSUBSCRIBE may have thousands of filters.
func (s *Session) CancelReplays(filter string) {
	first, x := s.firstReplay(), s.extra
	if first == nil {
		return
	}
	if x.byFilter == nil {
		x.byFilter = map[string][]*Replay{}
		for _, replay := range x.replays {
			x.byFilter[replay.Filter] = append(x.byFilter[replay.Filter], replay)
		}
	}
	for _, replay := range x.byFilter[filter] {
		s.endReplay(replay)
		replay.cancelled = true
		x.cancelled++
	}
	delete(x.byFilter, filter)
	if first.cancelled && s.loading() && x.load.kind == loadRetained {
		s.cancelLoad()
	}
	s.removeCancelledReplays()
}

// removeCancelledReplays removes the cancelled replays at the front of the list, and all of them once they are the majority.
func (s *Session) removeCancelledReplays() {
	x := s.extra
	if 2*x.cancelled > len(x.replays) {
		x.replays, x.cancelled = slices.DeleteFunc(x.replays, func(replay *Replay) bool { return replay.cancelled }), 0
	}
	for ; len(x.replays) > 0 && x.replays[0].cancelled; x.cancelled-- {
		x.replays[0], x.replays = nil, x.replays[1:]
	}
	s.setReplays(x.replays)
}

// finishFirstReplay removes the first replay, which has sent all its messages.
func (s *Session) finishFirstReplay() {
	x := s.extra
	replay := x.replays[0]
	s.endReplay(replay)
	if same := x.byFilter[replay.Filter]; len(same) > 1 {
		x.byFilter[replay.Filter] = same[1:]
	} else {
		delete(x.byFilter, replay.Filter)
	}
	x.replays[0], x.replays = nil, x.replays[1:]
	s.removeCancelledReplays()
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

func (replay *Replay) fill(read *store.RetainedRead) {
	replay.page, replay.next, replay.exhausted, replay.begun = read.Messages, read.From, read.From == "", true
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

// qosOf returns the QoS at which the replay sends m. A bridge or a consumer must acknowledge every retained message, so that none
// is lost with its connection.
func (replay *Replay) qosOf(m *store.Message) mqtt.QoS {
	if m.QoS == 0 && replay.QoS0 != store.StoreNoQoS0 {
		return 1
	}
	return min(m.QoS, replay.QoS)
}

// restoreReplays adds a session's stored replays. Each gets the QoS 0 policy of its subscription, which its own row lacks.
func (s *Session) restoreReplays(stored *store.StoredSession) {
	if len(stored.Replays) == 0 {
		return
	}
	policies := map[string]store.QoS0Policy{}
	for _, sub := range stored.Subscriptions {
		if sub.QoS0 != store.StoreNoQoS0 {
			policies[sub.Filter] = sub.QoS0
		}
	}
	for _, replay := range stored.Replays {
		replay.QoS0 = policies[replay.Filter]
		s.appendReplay(&Replay{RetainedReplay: replay, clientID: stored.ClientID, ready: true, begun: true})
		s.disk.lastReplay = replay.Number
	}
}

// sendNextRetained sends the replay's next message, or ends the replay. It reports whether it made progress.
func (s *Session) sendNextRetained(replay *Replay, now store.Time) bool {
	switch {
	case len(replay.page) > 0:
	case replay.exhausted:
		s.finishFirstReplay()
		return true
	default:
		s.requestRetained(replay)
		return false
	}
	m := replay.page[0]
	// A message that is sent because of a new subscription has RETAIN set (3.1.1 [MQTT-3.3.1-8]).
	e := store.Entry{Message: m, DeliveryOptions: store.DeliveryOptions{QoS: replay.qosOf(m), Retain: true}}
	if e.QoS > 0 && !s.canSendDeferrable() {
		return false
	}
	verdict := s.authorizeAhead(len(replay.page), func(i int) (*store.Message, bool) {
		return replay.page[i], replay.qosOf(replay.page[i]) > 0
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
	l := &retainedLoad{replay: replay, work: s.extra.replayWork, replays: s.Replays()}
	l.RetainedQuery, l.Room = query, s.env.Budget.Page()
	s.request(&Load{kind: loadRetained, After: replay.lsn, Class: l.class(), retained: l})
}

// replayWork sums up the reads of a session's replays, since the session last had no replay. The class of the next read
// follows from it, so a client with many filters or long scans waits for its reads among other such clients.
type replayWork struct{ keys, found int }

// retainedLoad is the read of one page of a replay.
type retainedLoad struct {
	store.RetainedRead
	work    replayWork
	replays int     // how many replays the session had when the read began
	replay  *Replay // only the session uses it
}

func (l *retainedLoad) class() store.ReadClass {
	const keysPerMessage = 8 // a session that has looked at more keys for each message is scanning
	keys := int64(l.work.keys + l.NextStepKeys(l.work.keys) + l.replays)
	if l.work.keys > keysPerMessage*l.work.found {
		return store.ClassOfScan(keys)
	}
	return store.ClassOfRead(keys)
}

func (l *retainedLoad) step(r Reader) (store.ReadClass, error) {
	keys, found := l.Keys, len(l.Messages)
	more, err := r.StepRetained(&l.RetainedRead, l.NextStepKeys(l.work.keys))
	l.work.keys += max(l.Keys-keys, 1)
	l.work.found += len(l.Messages) - found
	if !more {
		return store.ReadDone, err
	}
	return l.class(), err
}
