package session

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// maxBackoff caps the wait between retries at 64 times the first.
const maxBackoff = 6

func (s *Session) restoreFlight(e *store.Entry) {
	f := flight{Ref: e.Ref, group: e.Group, qos: e.QoS, resend: true}
	if e.Slot == 0 {
		f.PacketID = derivedID(e.Seq)
	}
	s.disk.lastSlot = max(s.disk.lastSlot, e.Slot)
	s.window.add(f)
	s.window.resends++
}

// sent notes that f no longer awaits a resend.
func (s *Session) sent(f *flight) {
	if f.resend {
		f.resend = false
		s.window.resends--
	}
}

// resend repeats the marked deliveries in their first order (3.1.1 [MQTT-4.6.0-1]), until the output
// reaches limit. A smaller window than before holds back PUBLISH, but never PUBREL.
func (s *Session) resend(limit int, now store.Time) {
	w, l := &s.window, s.link
	for i := 0; w.resends > 0 && i < w.Len() && l.Len() < limit; i++ {
		f := w.At(i)
		switch {
		case !f.resend:
			continue
		case f.Released:
			l.Ack(mqtt.PUBREL, f.PacketID, mqtt.Success)
		case i >= int(l.Window): // resends go in order, so all before this one use up the window
			continue
		case f.copy == nil:
			s.requestResends(i)
			return
		default:
			permit := s.owner.AuthorizeReceive(f.copy.Message, true)
			if permit >= ReceivePending {
				return
			}
			if s.repeat(i, permit, now) {
				i--
				continue
			}
		}
		s.sent(f)
		f.due = now + s.env.Retry<<f.tries
		if f.Stored() {
			s.unhold(f)
		}
	}
}

// repeat sends the i'th delivery again if it may, and reports whether it has ended instead.
func (s *Session) repeat(i int, permit ReceiveVerdict, now store.Time) (ended bool) {
	f := s.window.At(i)
	held := f.copy
	if permit == ReceiveAllowed {
		if s.link.publish(held.Message, &held.DeliveryOptions, attempt{f.PacketID, true}, now) {
			s.trace(Resent, held.Message, &held.DeliveryOptions, f.PacketID)
			return false
		}
		if f.group == 0 {
			s.owner.Dropped(TooLarge, held.Message)
		}
	}
	switch {
	case f.qos == 2: // the client may hold the id, and must be told to let it go
		s.release(f, f.PacketID, now)
		return false
	case held.From != nil: // it was sent on this link, and its PUBACK repays it
		return false
	case f.group != 0:
		defer s.Commit(s.owner.RequeueRecord(held.Message, f.group)) // together with its removal
	case permit != ReceiveAllowed:
		s.owner.Dropped(Denied, held.Message)
	}
	s.finish(i)
	return true
}

func (s *Session) requestResends(from int) {
	if s.loading() {
		return
	}
	l := &Load{kind: loadResends, queue: s.disk.Queue, After: s.Commit()}
	for i, size := from, s.env.Budget.Page(); i < s.window.Len() && size > 0; i++ {
		if f := s.window.At(i); f.resend && !f.Released && f.copy == nil {
			l.refs = append(l.refs, f.Ref)
			size -= int(f.Size)
		}
	}
	s.request(l)
}

// fillResends gives the window the messages that were read. Both are in the same order,
// but entries may have been acknowledged meanwhile.
func (s *Session) fillResends(entries []store.Entry) {
	i := 0
	for _, e := range entries {
		for i < s.window.Len() && s.window.At(i).before(e.Ref) {
			i++
		}
		if i == s.window.Len() {
			return
		}
		switch f := s.window.At(i); {
		case f.Seq != e.Seq || f.Slot != e.Slot || f.Released:
		case e.Message == nil: // gone from the disk, so asking again would never end
			s.finish(i)
		default:
			s.hold(f, &SharedDelivery{Entry: e})
		}
	}
}

func (f *flight) before(r store.Ref) bool {
	return f.Seq < r.Seq || f.Seq == r.Seq && f.Slot < r.Slot
}

// retries reports whether deliveries are repeated on a timer, which MQTT 5 forbids [MQTT-4.4.0-1].
func (s *Session) retries() bool { return s.env.Retry > 0 && s.link.Version != mqtt.V5 }

// Retrying reports whether Retry has anything to watch.
func (s *Session) Retrying() bool { return s.retries() && s.window.Len() > int(s.window.resends) }

// Retry repeats the deliveries that are overdue, and returns when to call it next.
func (s *Session) Retry(now store.Time) store.Time {
	next := store.Never
	if s.link == nil || !s.retries() {
		return next
	}
	for i := range s.window.Len() {
		f := s.window.At(i)
		if !f.resend && f.due <= now {
			f.resend, f.tries = true, min(f.tries+1, maxBackoff)
			s.window.resends++
		}
	}
	s.SendPending(now)
	for i := range s.window.Len() {
		if f := s.window.At(i); !f.resend {
			next = min(next, f.due)
		}
	}
	return next
}
