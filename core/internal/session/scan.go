package session

import (
	"slices"

	"github.com/weirmq/weir/core/internal/store"
)

// Replay sends a new subscription its retained messages, a page at a time. It leaves out those
// retained after its Stamp, which reach the subscription live.
type Replay struct {
	store.RetainedReplay
	clientID string
	follows  uint64    // how many must have been taken from the waiting list before it
	missed   uint64    // see store.RetainedQuery
	after    store.LSN // covers every retained message up to Stamp, and up to missed

	page      []*store.Message
	pageBytes int
	next      string // where the page after this one begins
	// ready: its place in the backlog is known. begun: a page has been read. exhausted: this
	// page is the last. moved: From is ahead of the journal.
	ready, begun, exhausted, moved bool
}

// AddReplay queues a scan of the retained messages up to stamp, all of which lsn covers. For a
// persistent session, the owner must commit the scan's record and then call StartScan.
func (s *Session) AddReplay(clientID string, sub store.Subscription, stamp uint64, lsn store.LSN) *Replay {
	scan := &Replay{RetainedReplay: store.RetainedReplay{Subscription: sub, RetainSeq: stamp}, clientID: clientID, after: lsn, ready: s.disk == nil}
	if d := s.disk; d != nil {
		d.lastScan++
		scan.Queue, scan.Number = d.Queue, d.lastScan
		s.needAside().starting++
		s.behind++
	}
	s.addScan(scan)
	return scan
}

func (s *Session) addScan(scan *Replay) {
	s.setScans(append(s.scans(), scan))
	scan.follows = s.aside.taken + uint64(s.waiting.Len())
	s.behind++
}

// lateEntry is a message that is not stored, and follows the scan with the given number.
type lateEntry struct {
	store.Entry
	scan uint64
}

// StartReplay lets a persistent session's scan begin, once the backlog is sent up to after, and
// the waiting list as far as it is now. Scans start in the order in which they were added.
func (s *Session) StartReplay(scan *Replay, after uint64, now store.Time) {
	if s.starting() == 0 { // the session has ended
		return
	}
	a := s.aside
	scan.After, scan.follows, scan.ready = after, a.taken+uint64(s.waiting.Len()), true
	for ; len(a.late) > 0 && a.late[0].scan == scan.Number; a.late = a.late[1:] {
		s.pushWaiting(a.late[0].Entry)
	}
	s.behind--
	if a.starting--; a.starting == 0 {
		a.late = nil
		s.tidy()
	}
	s.SendPending(now)
	s.flush()
}

// ResumeReplays tells the scans of a session that is about to be attached what was retained by now.
func (s *Session) ResumeReplays(stamp uint64, lsn store.LSN) {
	for _, scan := range s.scans() {
		scan.missed, scan.after = stamp, lsn
	}
}

// Replays returns the number of unfinished scans.
func (s *Session) Replays() int { return len(s.scans()) }

// ReplayAwaitsDisk reports whether only the disk keeps a scan from beginning.
func (s *Session) ReplayAwaitsDisk() bool {
	scan := s.firstScan()
	return scan != nil && !scan.begun && (!scan.ready || s.loading())
}

// CancelReplays ends the scans for a filter.
func (s *Session) CancelReplays(filter string) {
	s.setScans(slices.DeleteFunc(s.scans(), func(scan *Replay) bool {
		if scan.Filter != filter {
			return false
		}
		s.endScan(scan)
		return true
	}))
}

func (s *Session) endScan(scan *Replay) {
	s.behind--
	if scan.moved = false; s.disk != nil {
		s.disk.ended = append(s.disk.ended, scan.record(true))
		s.progress()
	}
}

func (scan *Replay) record(remove bool) *store.RetainedReplay {
	r := scan.RetainedReplay
	r.Remove, scan.moved = remove, false
	return &r
}

func (scan *Replay) fill(l *Load) {
	scan.page, scan.next, scan.exhausted, scan.begun = l.retained, l.nextTopic, l.nextTopic == "", true
	for _, m := range scan.page {
		scan.pageBytes += m.Weight()
	}
	scan.skipAhead()
}

// skipAhead moves the cursor past topics that did not match, once the page is sent.
func (scan *Replay) skipAhead() {
	if len(scan.page) == 0 && !scan.exhausted {
		scan.From = scan.next
	}
}

func (s *Session) stepScan(scan *Replay, now store.Time) bool {
	switch {
	case len(scan.page) > 0:
	case scan.exhausted:
		s.endScan(scan)
		s.aside.scans[0] = nil
		s.setScans(s.aside.scans[1:])
		return true
	default:
		s.requestRetained(scan)
		return false
	}
	m := scan.page[0]
	e := store.Entry{Message: m, DeliveryOptions: store.DeliveryOptions{QoS: min(m.QoS, scan.QoS), Retain: true}} // 3.1.1 [MQTT-3.3.1-8]
	if e.QoS > 0 && !s.invites() {
		return false
	}
	permit := s.permitAhead(len(scan.page), func(i int) (*store.Message, bool) {
		return scan.page[i], min(scan.page[i].QoS, scan.QoS) > 0
	})
	if permit == ReceivePending {
		return false
	}
	if scan.ID != 0 {
		e.IDs = []uint32{scan.ID}
	}
	scan.page[0] = nil
	scan.pageBytes -= m.Weight()
	scan.page, scan.From, scan.moved = scan.page[1:], string(m.Topic)+"\x00", true
	scan.skipAhead()
	switch {
	case m.Expired(now):
	case permit == ReceiveAllowed:
		s.send(&e, now)
	default:
		s.owner.Dropped(Denied, m)
	}
	return true
}

func (s *Session) requestRetained(scan *Replay) {
	if s.loading() {
		return
	}
	query := store.RetainedQuery{Filter: scan.Filter, From: scan.From, RetainSeq: scan.RetainSeq, Missed: scan.missed, QoS: scan.QoS}
	if scan.NoLocal { // [MQTT-3.8.3-3]
		query.Except = scan.clientID
	}
	s.request(&Load{kind: loadRetained, After: scan.after, scan: scan, query: query, size: s.env.Budget.Page()})
}
