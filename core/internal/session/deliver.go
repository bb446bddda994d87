package session

import (
	"cmp"

	"github.com/weirmq/weir/core/internal/store"
)

// Deliver takes a message that is not stored for the session: any for a clean session, or
// one at QoS 0. m may be borrowed.
func (s *Session) Deliver(m *store.Message, t *store.DeliveryOptions, now store.Time) {
	s.deliver(m, t, false, now)
}

// DeliverCommitted is Deliver for a message that has waited for its turn in the journal.
func (s *Session) DeliverCommitted(m *store.Message, t *store.DeliveryOptions, now store.Time) {
	s.deliver(m, t, true, now)
}

func (s *Session) deliver(m *store.Message, t *store.DeliveryOptions, committed bool, now store.Time) {
	l := s.link
	if l == nil && s.disk != nil {
		s.owner.Dropped(Offline, m)
	}
	if l == nil || l.overflowed {
		return
	}
	switch permit := s.owner.AuthorizeReceive(m, t.QoS > 0); {
	case permit == ReceiveDenied:
		s.owner.Dropped(Denied, m)
		return
	case s.full(1):
		if t.QoS == 0 {
			s.owner.Dropped(Shed, m)
		} else {
			l.overflowed = true
			s.owner.Dropped(Overflow, m)
		}
	case permit != ReceiveAllowed:
		s.wait(m, t, committed, AwaitsVerdict)
	case s.behind == 0 && t.QoS == 0:
		if l.publish(m, t, attempt{}, now) {
			s.trace(Sent, m, t, 0)
		} else {
			s.owner.Dropped(TooLarge, m)
		}
	case s.behind == 0 && s.waiting.Len() == 0 && s.windowOpen():
		s.send(&store.Entry{Message: m, DeliveryOptions: *t}, now)
	case t.QoS > 0 && !s.windowOpen():
		s.wait(m, t, committed, AwaitsWindow)
	default:
		s.wait(m, t, committed, AwaitsTurn)
	}
	s.flush()
}

func (s *Session) wait(m *store.Message, t *store.DeliveryOptions, committed bool, why Step) {
	s.trace(why, m, t, 0)
	e := store.Entry{Message: m.Keep(), DeliveryOptions: *t}
	if s.starting() > 0 && !committed && !s.env.JournalOrdered {
		s.aside.late = append(s.aside.late, lateEntry{e, s.disk.lastScan})
	} else {
		s.pushWaiting(e)
	}
	s.held += e.Weight()
	if t.QoS == 0 {
		s.behind++
	}
}

func (s *Session) pushWaiting(e store.Entry) {
	if s.disk != nil {
		e.Seq = s.disk.tail // see step
	}
	s.waiting.Push(&entryPool, e)
}

// Enqueued takes a message that has been committed to the session's queue.
func (s *Session) Enqueued(e store.Entry, now store.Time) {
	if s.disk == nil {
		return
	}
	keep, step := 0, StoredOffline
	if s.link != nil {
		if keep, step = s.env.Budget.Page(), Stored; !s.windowOpen() {
			step = StoredBehindWindow
		}
	}
	s.trace(step, e.Message, &e.DeliveryOptions, 0)
	s.disk.Push(e, keep)
	s.SendPending(now)
	s.flush()
}

// maxUncharged is by how much an output may grow before the charge that follows each write, for which a busy loop may be late.
const maxUncharged = 256 << 10

// full reports whether the session holds all that it may in memory, or the given fraction of it.
func (s *Session) full(divisor int) bool {
	n, account := s.link.Len()+s.held, &s.link.account
	if n > int(account.charged)+maxUncharged {
		account.Set(s.env.Budget, n)
	}
	return divisor*n >= s.env.MaxOutput || account.Exceeds(s.env.Budget, divisor*n)
}

// windowOpen reports whether a new QoS 1 or 2 delivery may begin [MQTT-3.3.4-9].
func (s *Session) windowOpen() bool {
	n := s.window.Len()
	return s.window.resends == 0 && n < int(s.link.Window) && (n < freeFlights || s.link.account.mayWiden(s.env.Budget))
}

// maxAdopted bounds what one commit has to move when a session gives messages back to its groups.
const maxAdopted = 4 << 20

// invites reports whether the session can begin a delivery that it is free to put off: of a
// retained message, or a group's. Those leave half of each limit to messages that cannot wait.
func (s *Session) invites() bool {
	crowded := s.full(2) || s.window.adopted >= maxAdopted || s.disk != nil && s.disk.Bytes >= s.env.MaxBacklog/2
	return s.windowOpen() && (!crowded || s.window.Len() == 0)
}

// SendPending sends what has become possible, no faster than the socket takes it. The owner calls
// it after a write.
func (s *Session) SendPending(now store.Time) {
	if l := s.link; l != nil {
		start := l.Len()
		room := s.env.Budget.Page() - int(l.paced)
		s.resend(start+room, now)
		for more := true; more && l.Len()-start < room; {
			more = s.step(now)
		}
		if l.Len() > start {
			l.paced += int32(l.Len() - start)
			s.flush()
		}
	}
	s.trim()
	s.purge(now)
}

// step sends one message from the backlog, the waiting list or the first scan. A scan follows
// what was queued before its SUBSCRIBE, and precedes the rest, so no value overtakes a newer one.
func (s *Session) step(now store.Time) bool {
	scan := s.firstScan()
	backlog := s.disk != nil && s.disk.Pending() && (scan == nil || !scan.ready || s.disk.head() <= scan.After)
	waiting := s.waiting.Len() > 0 && (scan == nil || !scan.ready || s.aside.taken < scan.follows)
	// QoS 0 may overtake the backlog, but no stored message overtakes one that waited before it came.
	if backlog && s.windowOpen() && (!waiting || s.waiting.At(0).Seq >= s.disk.head()) {
		if s.disk.Peek() == nil {
			s.requestPage()
		} else if permit := s.permitFirst(&s.disk.page); permit != ReceivePending {
			e := s.takeStored()
			s.sendQueued(&e, permit, now)
			return true
		}
	}
	if waiting {
		return s.stepWaiting(now)
	}
	return scan != nil && scan.ready && !backlog && s.stepScan(scan, now)
}

func (s *Session) stepWaiting(now store.Time) bool {
	if s.waiting.At(0).QoS > 0 && !s.windowOpen() {
		return false
	}
	permit := s.permitFirst(&s.waiting)
	if permit == ReceivePending {
		return false
	}
	e := s.waiting.Pop()
	if s.aside != nil {
		s.aside.taken++
	}
	s.held -= e.Weight()
	if e.QoS == 0 {
		s.behind--
	}
	s.sendQueued(&e, permit, now)
	return true
}

func (s *Session) takeStored() store.Entry {
	e := s.disk.Take()
	s.progress()
	s.disk.flight.Sent, s.disk.lapses = e.Seq, min(s.disk.lapses, 0)
	return e
}

func (s *Session) sendQueued(e *store.Entry, permit ReceiveVerdict, now store.Time) {
	switch {
	case permit == ReceiveDenied:
		s.drop(e, Denied)
	case e.Message.TooLateToSend(now): // [MQTT-3.3.2-5]
		s.drop(e, Expired)
	default:
		s.send(e, now)
	}
}

func (s *Session) drop(e *store.Entry, why Drop) {
	s.remove(e.Ref)
	s.owner.Dropped(why, e.Message)
}

// remove deletes an entry from the session's queue, if it is stored.
func (s *Session) remove(ref store.Ref) {
	if ref.Stored() {
		p := s.progress()
		p.Removed = append(p.Removed, ref)
		s.disk.Bytes -= int64(ref.Size)
	}
}

// trim drops the oldest unsent messages of a backlog that is too large.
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
	s.Commit()
}

// purging stands in onDisk.lapses from the first expired message of a full backlog until one that is not.
const purging = -1

func (s *Session) mayPurge(now store.Time) bool {
	d := s.disk
	return d != nil && !s.env.Trim && (d.lapses == purging || d.Bytes >= s.env.MaxBacklog && now > d.lapses)
}

// purge drops the expired messages at the head of a backlog for which publishers are refused.
func (s *Session) purge(now store.Time) {
	if !s.mayPurge(now) {
		return
	}
	d := s.disk
	for d.lapses = purging; d.lapses == purging; {
		switch next := d.Peek(); {
		case !d.Pending():
			d.lapses = 0
		case next == nil:
			s.requestPage()
			s.Commit()
			return
		case next.Message.TooLateToSend(now):
			e := s.takeStored()
			s.drop(&e, Expired)
		default:
			d.lapses = cmp.Or(next.Message.ExpiresAt, store.Never)
		}
	}
	if s.Commit(); s.link == nil {
		d.Release()
	}
}
