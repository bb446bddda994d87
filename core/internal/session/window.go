package session

import (
	"math"
	"slices"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A persistent session derives the packet id of a queued message from its Seq, so a resend
// after a crash has its old id although no send wrote one. Those ids are the lower half; the
// upper half is for adopted entries. A clean session counts through all of them.
const derivedIDs = 1 << 15

// MaxWindow is the largest window for which a free id always exists.
const MaxWindow = math.MaxUint16 - derivedIDs

func derivedID(seq uint64) uint16 { return uint16((seq-1)%derivedIDs) + 1 }

// flight is one unfinished QoS 1 or 2 delivery. Its message is normally not in memory: a
// clean session never sends it again, and a persistent one reads it back.
type flight struct {
	store.Ref
	copy   *SharedDelivery // the message, if it is held
	group  store.QueueID
	due    store.Time
	qos    mqtt.QoS
	tries  uint8
	resend bool
}

var flightPool fifo.Pool[flight]

// window is the deliveries in flight, in the order sent.
type window struct {
	fifo.Queue[flight]
	adopted int // the size of the adopted entries
	resends int32
	// lastID is the last id counted out, and the next free ones after it are not in use.
	lastID, free uint16
}

// find returns the position of id, or -1. Clients mostly acknowledge the oldest.
func (w *window) find(id uint16) int {
	for i := range w.Len() {
		if w.At(i).PacketID == id {
			return i
		}
	}
	return -1
}

func (w *window) add(f flight) {
	if w.Push(&flightPool, f); f.Slot != 0 {
		w.adopted += int(f.Size)
	}
}

// describe brings at up to date, but for Sent. Groups is pruned only when that is cheap in the long run.
func (w *window) describe(at *store.Inflight) {
	if at.Oldest, at.Count = 0, uint64(w.Len()); w.Len() > 0 {
		at.Oldest = w.At(0).Seq
	}
	if len(at.Groups) > 2*w.Len() {
		at.Groups = nil
		for i := range w.Len() {
			at.Groups = withGroup(at.Groups, w.At(i).group)
		}
	}
}

func withGroup(groups []store.QueueID, id store.QueueID) []store.QueueID {
	if id == 0 || slices.Contains(groups, id) {
		return groups
	}
	return append(slices.Clip(groups), id)
}

// nextID returns an unused id above floor [MQTT-2.2.1-4].
func (w *window) nextID(floor uint16) uint16 {
	for w.free == 0 {
		if w.lastID < floor || w.lastID == math.MaxUint16 {
			w.lastID = floor
		}
		w.free = math.MaxUint16 - w.lastID
		for i := range w.Len() {
			if id := w.At(i).PacketID; id > w.lastID {
				w.free = min(w.free, id-w.lastID-1)
			}
		}
		if w.free == 0 {
			w.lastID++
		}
	}
	w.free--
	w.lastID++
	return w.lastID
}

// clashes reports whether the id derived from seq is still in use from its last turn.
func (w *window) clashes(seq uint64) bool {
	return w.Len() > 0 && seq-w.At(0).Seq >= derivedIDs && w.find(derivedID(seq)) >= 0
}

func (s *Session) nextID() uint16 {
	if s.disk != nil {
		return s.window.nextID(derivedIDs)
	}
	return s.window.nextID(0)
}

// send begins a delivery. The window must be open, unless it is at QoS 0. The records given
// are committed with the start of a QoS 2 delivery.
func (s *Session) send(e *store.Entry, now store.Time, with ...store.Record) {
	var a attempt
	switch d := s.disk; {
	case e.QoS == 0:
	case d == nil:
		a.id = s.nextID()
	case e.Stored() && !s.window.clashes(e.Seq):
		a = attempt{id: derivedID(e.Seq), dup: d.unsure.Count > 0 && e.Seq <= d.unsure.To && e.QoS == 1}
		d.unsure.Count--
	default:
		s.adopt(e)
		a.id = e.PacketID
	}
	if e.QoS == 2 {
		// Once the client has the id, forgetting that would double or lose a message.
		s.sendHeld(e, a, now, with)
		return
	}
	if !s.link.publish(e.Message, &e.DeliveryOptions, a, now) {
		s.drop(e, TooLarge)
	} else if s.trace(Sent, e.Message, &e.DeliveryOptions, a.id); e.QoS > 0 {
		s.track(e, a.id, now)
	}
}

func (s *Session) sendHeld(e *store.Entry, a attempt, now store.Time, with []store.Record) {
	if !s.link.fits(e.Message, &e.DeliveryOptions) {
		s.drop(e, TooLarge)
		return
	}
	s.track(e, a.id, now)
	s.link.Hold(s.Commit(with...))
	s.link.publish(e.Message, &e.DeliveryOptions, a, now)
	s.trace(Sent, e.Message, &e.DeliveryOptions, a.id)
}

// adopt stores e in the session's queue as in flight, with an id of its own.
func (s *Session) adopt(e *store.Entry) {
	s.remove(e.Ref)
	d := s.disk
	if s.env.Journal.Congested() { // held output stops the session from adopting more
		s.link.Hold(d.lsn)
	}
	d.lastSlot++
	d.flight.Groups = withGroup(d.flight.Groups, e.Group)
	e.Message = e.Message.Keep()
	e.Ref = store.Ref{Seq: d.flight.Sent, Slot: d.lastSlot, Size: uint32(e.Weight()), PacketID: s.nextID()}
	d.Bytes += int64(e.Size)
	p := s.progress()
	p.Adopted = append(p.Adopted, *e)
}

func (s *Session) track(e *store.Entry, id uint16, now store.Time) {
	f := flight{Ref: e.Ref, group: e.Group, qos: e.QoS, due: now + s.env.Retry}
	f.PacketID = id
	if s.disk == nil && s.retries() {
		s.hold(&f, &SharedDelivery{Entry: store.Entry{Message: e.Message.Keep(), DeliveryOptions: e.DeliveryOptions}})
	}
	s.window.add(f)
}

func (s *Session) hold(f *flight, message *SharedDelivery) {
	s.unhold(f)
	f.copy = message
	s.held += message.Weight()
}

func (s *Session) unhold(f *flight) {
	if f.copy != nil {
		s.held -= f.copy.Weight()
		f.copy = nil
	}
}

// Acked takes a PUBACK, PUBREC or PUBCOMP. If that ends the delivery of a loan, it returns
// the loan. An id that is not in flight at that stage changes nothing.
func (s *Session) Acked(ack *mqtt.Ack, now store.Time) (repaid *SharedDelivery) {
	var f *flight
	i := s.window.find(ack.ID)
	if i >= 0 {
		f = s.window.At(i)
	}
	switch {
	case ack.Type == mqtt.PUBREC && !ack.Reason.Failed():
		s.release(f, ack.ID, now)
		return nil
	case f == nil, ack.Type == mqtt.PUBACK && f.qos != 1, ack.Type == mqtt.PUBCOMP && !f.Released,
		ack.Type == mqtt.PUBREC && (f.qos != 2 || f.Released):
		return nil
	}
	if f.copy != nil && f.copy.From != nil {
		repaid = f.copy
	}
	s.link.account.acked = true
	step := Acknowledged
	if ack.Reason.Failed() {
		step = Rejected
	}
	s.trace(step, nil, &store.DeliveryOptions{QoS: f.qos}, ack.ID)
	s.finish(i)
	if s.disk != nil || s.waiting.Len() > 0 || s.behind > 0 || s.window.resends > 0 {
		s.SendPending(now)
	}
	return repaid
}

func (s *Session) finish(i int) {
	f := s.window.Remove(i)
	if f.Slot != 0 {
		s.window.adopted -= int(f.Size)
	}
	s.sent(&f)
	s.unhold(&f)
	s.remove(f.Ref)
}

// release answers a PUBREC. The PUBREL waits for the disk, since the PUBLISH must never be
// sent again after it [MQTT-4.3.3-6].
func (s *Session) release(f *flight, id uint16, now store.Time) {
	defer s.flush()
	if f == nil || f.qos != 2 {
		s.link.Ack(mqtt.PUBREL, id, mqtt.PacketIDNotFound)
		return
	}
	if !f.Released && f.Stored() {
		p := s.progress()
		p.Released = append(p.Released, f.Ref)
		s.link.Hold(s.Commit())
	}
	f.Ref, f.due, f.tries = f.AfterRelease(), now+s.env.Retry, 0
	s.sent(f)
	s.unhold(f)
	s.link.Ack(mqtt.PUBREL, id, mqtt.Success)
}
