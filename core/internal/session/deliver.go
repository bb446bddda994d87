package session

import (
	"github.com/weirmq/weir/core/internal/store"
)

// Deliver sends or queues a message that is not stored for this session: any message for a clean session, or a QoS 0
// message for a persistent one. m may borrow its bytes.
func (s *Session) Deliver(m *store.Message, opts *store.DeliveryOptions, now store.Time) {
	s.deliver(m, opts, false, now)
}

// DeliverCommitted is Deliver for a message that went through the journal to keep its order.
func (s *Session) DeliverCommitted(m *store.Message, opts *store.DeliveryOptions, now store.Time) {
	s.deliver(m, opts, true, now)
}

func (s *Session) deliver(m *store.Message, opts *store.DeliveryOptions, committed bool, now store.Time) {
	l := s.link
	if l == nil && s.disk != nil {
		s.host.Dropped(Offline, m)
	}
	if l == nil || l.overflowed {
		return
	}
	switch verdict := s.host.AuthorizeReceive(m, opts.QoS > 0); {
	case verdict == ReceiveDenied:
		s.host.Dropped(Denied, m)
		return
	case s.full(1):
		if opts.QoS == 0 {
			s.host.Dropped(Shed, m)
		} else {
			l.overflowed = true
			s.host.Dropped(Overflow, m)
		}
	case verdict != ReceiveAllowed:
		s.addWaiting(m, opts, committed, AwaitsVerdict)
	case s.qos0Blockers == 0 && opts.QoS == 0:
		if l.publish(m, opts, attempt{}, now) {
			s.trace(Sent, m, opts, 0)
		} else {
			s.host.Dropped(TooLarge, m)
		}
	case s.qos0Blockers == 0 && s.waiting.Len() == 0 && s.windowOpen():
		s.send(&store.Entry{Message: m, DeliveryOptions: *opts}, now)
	case opts.QoS > 0 && !s.windowOpen():
		s.addWaiting(m, opts, committed, AwaitsWindow)
	default:
		s.addWaiting(m, opts, committed, AwaitsTurn)
	}
	s.requestFlush()
}

// addWaiting queues a message in memory. why is the step to trace.
func (s *Session) addWaiting(m *store.Message, opts *store.DeliveryOptions, committed bool, why Step) {
	s.trace(why, m, opts, 0)
	e := store.Entry{Message: m.Keep(), DeliveryOptions: *opts}
	if s.uncommittedReplays() > 0 && !committed && !s.env.JournalOrdered {
		s.extra.deferred = append(s.extra.deferred, deferredEntry{e, s.disk.lastReplay})
	} else {
		s.pushWaiting(e)
	}
	s.messageBytes += e.Weight()
	if opts.QoS == 0 {
		s.qos0Blockers++
	}
}

func (s *Session) pushWaiting(e store.Entry) {
	if s.disk != nil {
		e.Seq = s.disk.tail // the last stored message that came before e; see sendNext
	}
	s.waiting.Push(&entryPool, e)
}

// Enqueued tells the session that an entry has been committed to its stored queue.
func (s *Session) Enqueued(e store.Entry, now store.Time) {
	if s.disk == nil {
		return
	}
	pageLimit, step := 0, StoredOffline
	if s.link != nil {
		pageLimit, step = s.env.Budget.Page(), Stored
		if !s.windowOpen() {
			step = StoredBehindWindow
		}
	}
	s.trace(step, e.Message, &e.DeliveryOptions, 0)
	s.disk.Push(e, pageLimit)
	s.disk.ScheduleSweep(s.env.Sweeps, s.host)
	s.SendPending(now)
	s.requestFlush()
}

// EnqueuedDenied takes the place of Enqueued for an entry that the client may not receive. It deletes the entry, which
// leaves a gap in the queue.
func (s *Session) EnqueuedDenied(e store.Entry) {
	if s.disk == nil {
		return
	}
	s.disk.skip(e)
	s.disk.urgent = true
	s.drop(&e, Denied)
	s.disk.GapLSN = s.AppendChanges()
}

// maxUncharged is how many bytes an output may grow before it is charged to the budget. The host normally charges it
// after each write, but a busy event loop may write late.
const maxUncharged = 256 << 10

// full reports whether the session has used 1/divisor of the memory that it is allowed.
func (s *Session) full(divisor int) bool {
	n, account := s.link.Len()+s.messageBytes, &s.link.account
	if n > int(account.charged)+maxUncharged {
		account.Set(s.env.Budget, n)
	}
	return divisor*n >= s.env.MaxOutput || account.Exceeds(s.env.Budget, divisor*n)
}

// windowOpen reports whether a new QoS 1 or 2 delivery may begin [MQTT-3.3.4-9].
func (s *Session) windowOpen() bool {
	n := s.window.Len()
	return s.window.resends == 0 && n < int(s.link.Window) && (n < windowStep || s.link.account.mayGrowWindow(s.env.Budget))
}

// maxAdopted limits the bytes of adopted entries in a window. That bounds how much one commit has to move when a
// session returns its messages to their groups.
const maxAdopted = 4 << 20

// canSendDeferrable reports whether the session can begin a delivery that could also wait: that of a retained message
// or of a shared subscription. Such deliveries use only half of each limit, and leave the rest to messages that
// cannot wait.
func (s *Session) canSendDeferrable() bool {
	halfFull := s.full(2) || s.window.adopted >= maxAdopted || s.disk != nil && s.disk.Bytes >= s.env.MaxBacklog/2
	return s.windowOpen() && (!halfFull || s.window.Len() == 0)
}

// SendPending sends the resends and queued messages that can be sent now. It stays at most a page ahead of the
// socket, so the host calls it again after each write.
func (s *Session) SendPending(now store.Time) {
	if l := s.link; l != nil {
		start := l.Len()
		room := s.env.Budget.Page() - int(l.paced)
		s.resend(start+room, now)
		for more := true; more && l.Len()-start < room; {
			more = s.sendNext(now)
		}
		if l.Len() > start {
			l.paced += int32(l.Len() - start)
			s.requestFlush()
		}
	}
	s.trim()
}

// sendNext sends one message from the backlog, the waiting list or the first replay, and reports whether it made
// progress. A replay comes after the messages that were queued before its SUBSCRIBE and before all later ones, so a
// client never gets an older value of a topic after a newer one.
func (s *Session) sendNext(now store.Time) bool {
	replay := s.firstReplay()
	backlog := s.disk != nil && s.disk.Pending() && (replay == nil || !replay.ready || s.disk.head() <= replay.After)
	waiting := s.waiting.Len() > 0 && (replay == nil || !replay.ready || s.extra.waitingTaken < replay.afterWaiting)
	// A QoS 0 message may overtake the backlog, but a stored message never overtakes an earlier waiting one.
	if backlog && s.windowOpen() && (!waiting || s.waiting.At(0).Seq >= s.disk.head()) {
		if s.disk.Peek() == nil {
			s.requestPage()
		} else if verdict := s.authorizeFirst(&s.disk.page); verdict != ReceivePending {
			e := s.takeStored()
			s.sendQueued(&e, verdict, now)
			return true
		}
	}
	if waiting {
		return s.sendNextWaiting(now)
	}
	return replay != nil && replay.ready && !backlog && s.sendNextRetained(replay, now)
}

func (s *Session) sendNextWaiting(now store.Time) bool {
	if s.waiting.At(0).QoS > 0 && !s.windowOpen() {
		return false
	}
	verdict := s.authorizeFirst(&s.waiting)
	if verdict == ReceivePending {
		return false
	}
	e := s.waiting.Pop()
	if s.extra != nil {
		s.extra.waitingTaken++
	}
	s.messageBytes -= e.Weight()
	if e.QoS == 0 {
		s.qos0Blockers--
	}
	s.sendQueued(&e, verdict, now)
	return true
}

// takeStored takes the next entry of the backlog, and records it as sent.
func (s *Session) takeStored() store.Entry {
	e := s.disk.Take()
	s.progress()
	s.disk.urgent = true
	s.disk.inflight.Sent = e.Seq
	return e
}

func (s *Session) sendQueued(e *store.Entry, verdict ReceiveVerdict, now store.Time) {
	switch {
	case verdict == ReceiveDenied:
		s.drop(e, Denied)
	case e.Message.TooLateToSend(now): // [MQTT-3.3.2-5]
		s.drop(e, Expired)
	default:
		s.send(e, now)
	}
}

func (s *Session) drop(e *store.Entry, why Drop) {
	s.remove(e.Ref)
	s.host.Dropped(why, e.Message)
}

// remove deletes an entry from the session's queue, if it is stored.
func (s *Session) remove(ref store.Ref) {
	if ref.Stored() {
		p := s.progress()
		p.Removed = append(p.Removed, ref)
		s.disk.urgent = s.disk.urgent || s.disk.Bytes >= s.env.MaxBacklog/2
		s.disk.Bytes -= int64(ref.Size)
	}
}

// trim drops the oldest unsent messages of a backlog that is over its limit.
func (s *Session) trim() {
	d := s.disk
	if d == nil || !s.env.MustTrim(&d.Backlog) {
		return
	}
	for s.env.MustTrim(&d.Backlog) && d.Pending() {
		if d.Peek() == nil {
			s.requestPage()
			break
		}
		e := s.takeStored()
		s.drop(&e, Trimmed)
	}
	s.AppendChanges()
}
