package session

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// maxBackoff is how often the wait between retries doubles, so the longest wait is 64 times the first.
const maxBackoff = 6

// restoreInflight adds a stored inflight entry to the window, and marks it to be resent.
func (s *Session) restoreInflight(e *store.Entry) {
	f := inflightDelivery{Ref: e.Ref, group: e.Group, qos: e.QoS, resend: true}
	if e.Slot == 0 {
		f.PacketID = derivedID(e.Seq)
	}
	s.disk.lastSlot = max(s.disk.lastSlot, e.Slot)
	s.window.add(f)
	s.window.resends++
}

// clearResend records that f no longer needs to be resent.
func (s *Session) clearResend(f *inflightDelivery) {
	if f.resend {
		f.resend = false
		s.window.resends--
	}
}

// resend sends the marked deliveries again, in their original order (3.1.1 [MQTT-4.6.0-1]), until the output reaches
// limit bytes. If the client's Receive Maximum is smaller than on its last connection, a PUBLISH beyond it waits, but
// a PUBREL never does.
func (s *Session) resend(limit int, now store.Time) {
	w, l := &s.window, s.link
	for i := 0; w.resends > 0 && i < w.Len() && l.Len() < limit; i++ {
		f := w.At(i)
		switch {
		case !f.resend:
			continue
		case f.Released:
			l.Ack(mqtt.PUBREL, f.PacketID, mqtt.Success)
		case i >= int(l.Window): // resends go in order, so the deliveries before this one fill the window
			continue
		case f.inMemory == nil:
			s.requestResends(i)
			return
		default:
			verdict := s.host.AuthorizeReceive(f.inMemory.Message, true)
			if verdict >= ReceivePending {
				return
			}
			if s.resendOne(i, verdict, now) {
				i--
				continue
			}
		}
		s.clearResend(f)
		f.due = now + s.env.Retry<<f.tries
		if f.Stored() {
			s.clearMessage(f)
		}
	}
}

// resendOne resends the PUBLISH of the i'th delivery, unless the message is now denied or too large. It reports
// whether it removed the delivery from the window instead.
func (s *Session) resendOne(i int, verdict ReceiveVerdict, now store.Time) (ended bool) {
	f := s.window.At(i)
	loaded := f.inMemory
	if verdict == ReceiveAllowed {
		if s.link.publish(loaded.Message, &loaded.DeliveryOptions, attempt{f.PacketID, true, f.Seq}, now) {
			if f.qos == 2 { // a PUBLISH that came after its PUBREL would be taken for a new message
				s.link.keepOrder()
			}
			s.trace(Resent, loaded.Message, &loaded.DeliveryOptions, f.PacketID)
			return false
		}
		if f.group == 0 {
			s.host.Dropped(TooLarge, loaded.Message)
		}
	}
	switch {
	case f.qos == 2: // the client may have recorded the packet id, so a PUBREL must free it
		s.release(f, f.PacketID, now)
		return false
	case loaded.From != nil: // it was first sent on this connection, so its PUBACK can still end it
		return false
	case f.group != 0:
		defer s.AppendChanges(s.host.RequeueRecord(loaded.Message, f.group)) // commits atomically with the removal by finish
	case verdict != ReceiveAllowed:
		s.host.Dropped(Denied, loaded.Message)
	}
	s.finish(i)
	return true
}

func (s *Session) requestResends(from int) {
	if s.loading() {
		return
	}
	l := &Load{kind: loadResends, queue: s.disk.Queue, After: s.AppendChanges()}
	const maxRefs = 256 // each is a lookup of its own in Pebble
	size := 0
	for i, page := from, s.env.Budget.Page(); i < s.window.Len() && size < page && len(l.refs) < maxRefs; i++ {
		if f := s.window.At(i); f.resend && !f.Released && f.inMemory == nil {
			l.refs = append(l.refs, f.Ref)
			size += int(f.Size)
		}
	}
	l.Class = classOfEntries(int64(s.window.resends), int64(size))
	s.request(l)
}

// fillResends gives the inflight deliveries the messages that were read for them. The entries are in the window's
// order, but some may have been acknowledged during the read.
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
		case e.Message == nil: // the message is no longer on disk, so another read would fail too
			s.finish(i)
		default:
			s.setMessage(f, &SharedDelivery{Entry: e})
		}
	}
}

func (f *inflightDelivery) before(r store.Ref) bool {
	return f.Seq < r.Seq || f.Seq == r.Seq && f.Slot < r.Slot
}

// retries reports whether unacknowledged packets are resent on a timer, which MQTT 5 forbids [MQTT-4.4.0-1].
func (s *Session) retries() bool { return s.env.Retry > 0 && s.link.Version != mqtt.V5 }

// Retrying reports whether any inflight delivery can become overdue, so that the host needs to call Retry.
func (s *Session) Retrying() bool { return s.retries() && s.window.Len() > int(s.window.resends) }

// Retry resends the deliveries that are overdue, and returns the time at which to call it next.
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
