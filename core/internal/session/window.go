package session

import (
	"math"
	"slices"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A persistent session derives the packet id of a queued message from its Seq. A resend after a crash therefore has
// the original id, although sending the message did not store one. Derived ids are the lower half of the range, and
// adopted entries use the upper half. A clean session uses the whole range in turn.
const derivedIDs = 1 << 15

// MaxWindow is the largest window for which a free packet id always exists.
const MaxWindow = math.MaxUint16 - derivedIDs

func derivedID(seq uint64) uint16 { return uint16((seq-1)%derivedIDs) + 1 }

// inflightDelivery is an unfinished QoS 1 or 2 delivery. Its message is normally not in memory: a clean session does
// not resend it, and a persistent session reads it from disk again.
type inflightDelivery struct {
	store.Ref
	inMemory *SharedDelivery // the message, or nil if it is not in memory
	group    store.QueueID
	due      store.Time
	qos      mqtt.QoS
	tries    uint8
	resend   bool
}

var inflightPool fifo.Pool[inflightDelivery]

// window holds the inflight deliveries, in the order in which they were sent.
type window struct {
	fifo.Queue[inflightDelivery]
	adopted int // the bytes of the adopted entries
	resends int32
	// lastID is the last packet id that nextID returned, and free is how many ids after it are known to be unused.
	lastID, free uint16
}

// find returns the position of the delivery with this packet id, or -1. The search is linear, since clients mostly
// acknowledge the oldest delivery.
func (w *window) find(id uint16) int {
	for i := range w.Len() {
		if w.At(i).PacketID == id {
			return i
		}
	}
	return -1
}

func (w *window) add(f inflightDelivery) {
	w.Push(&inflightPool, f)
	if f.Slot != 0 {
		w.adopted += int(f.Size)
	}
}

// summarize updates every field of at except Sent. It rebuilds at.Groups only when that is more than twice as long as
// the window, which keeps the amortized cost low.
func (w *window) summarize(at *store.Inflight) {
	at.Oldest, at.OldestSlot, at.Count = 0, 0, uint64(w.Len())
	if w.Len() > 0 {
		at.Oldest, at.OldestSlot = w.At(0).Seq, w.At(0).Slot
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

// nextID returns an unused packet id above floor [MQTT-2.2.1-4].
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

// derivedIDInUse reports whether the packet id derived from seq still belongs to an older delivery, which can happen
// when the ids wrap around.
func (w *window) derivedIDInUse(seq uint64) bool {
	return w.Len() > 0 && seq-w.At(0).Seq >= derivedIDs && w.find(derivedID(seq)) >= 0
}

func (s *Session) nextID() uint16 {
	if s.disk != nil {
		return s.window.nextID(derivedIDs)
	}
	return s.window.nextID(0)
}

// send begins a delivery. Unless the delivery is at QoS 0, the window must be open. The given records are committed
// atomically with the start of a QoS 2 delivery, and are ignored at a lower QoS.
func (s *Session) send(e *store.Entry, now store.Time, records ...store.Record) {
	var a attempt
	switch d := s.disk; {
	case e.QoS == 0:
	case d == nil:
		a.id = s.nextID()
	case e.Stored() && !s.window.derivedIDInUse(e.Seq):
		a = attempt{id: derivedID(e.Seq), dup: d.maybeSent.Count > 0 && e.Seq <= d.maybeSent.To && e.QoS == 1}
		d.maybeSent.Count--
	default:
		s.adopt(e)
		a.id = e.PacketID
	}
	if e.Stored() {
		a.seq = e.Seq
	}
	if e.QoS == 2 {
		s.sendQoS2(e, a, now, records)
		return
	}
	if !s.link.publish(e.Message, &e.DeliveryOptions, a, now) {
		s.drop(e, TooLarge)
		return
	}
	s.trace(Sent, e.Message, &e.DeliveryOptions, a.id)
	if e.QoS > 0 {
		s.track(e, a.id, now)
	}
}

// sendQoS2 begins a QoS 2 delivery, and holds the PUBLISH until its record is durable. If a crash made the broker
// forget a packet id that the client has seen, a message would be duplicated or lost.
func (s *Session) sendQoS2(e *store.Entry, a attempt, now store.Time, records []store.Record) {
	if !s.link.fits(e.Message, &e.DeliveryOptions) {
		s.drop(e, TooLarge)
		return
	}
	s.track(e, a.id, now)
	s.link.Hold(s.AppendChanges(records...))
	s.link.publish(e.Message, &e.DeliveryOptions, a, now)
	s.trace(Sent, e.Message, &e.DeliveryOptions, a.id)
}

// adopt writes e to the session's stored queue as an inflight entry, with a newly allocated packet id. It is for
// retained, shared and early messages, which are not in that queue, and for queued messages whose derived id is in use.
// See [store.Progress].
func (s *Session) adopt(e *store.Entry) {
	s.remove(e.Ref)
	d := s.disk
	if s.env.Journal.Congested() { // backpressure: while its output is held, the session soon stops adopting
		s.link.Hold(d.lsn)
	}
	d.lastSlot++
	d.inflight.Groups = withGroup(d.inflight.Groups, e.Group)
	e.Message = e.Message.Keep()
	e.Ref = store.Ref{Seq: d.inflight.Sent, Slot: d.lastSlot, Size: uint32(e.Weight()), PacketID: s.nextID()}
	d.Bytes += int64(e.Size)
	p := s.progress()
	p.Adopted = append(p.Adopted, *e)
}

// track adds a delivery to the window. A clean session that retries on a timer also keeps the message, since it
// cannot read it from disk.
func (s *Session) track(e *store.Entry, id uint16, now store.Time) {
	f := inflightDelivery{Ref: e.Ref, group: e.Group, qos: e.QoS, due: now + s.env.Retry}
	f.PacketID = id
	if s.disk == nil && s.retries() {
		s.setMessage(&f, &SharedDelivery{Entry: store.Entry{Message: e.Message.Keep(), DeliveryOptions: e.DeliveryOptions}})
	}
	s.window.add(f)
}

func (s *Session) setMessage(f *inflightDelivery, message *SharedDelivery) {
	s.clearMessage(f)
	f.inMemory = message
	s.messageBytes += message.Weight()
}

func (s *Session) clearMessage(f *inflightDelivery) {
	if f.inMemory != nil {
		s.messageBytes -= f.inMemory.Weight()
		f.inMemory = nil
	}
}

// Acked handles a PUBACK, PUBREC or PUBCOMP. If the packet ends a delivery whose message still belongs to a group,
// Acked returns that SharedDelivery. A packet that does not match the state of an inflight delivery changes no state.
func (s *Session) Acked(ack *mqtt.Ack, now store.Time) (shared *SharedDelivery) {
	var f *inflightDelivery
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
	if f.inMemory != nil && f.inMemory.From != nil {
		shared = f.inMemory
	}
	s.link.account.acked = true
	if intake := s.link.intake(); intake != nil {
		intake.acked++
	}
	step := Acknowledged
	if ack.Reason.Failed() {
		step = Rejected
	}
	s.trace(step, nil, &store.DeliveryOptions{QoS: f.qos}, ack.ID)
	s.finish(i)
	if s.disk != nil || s.waiting.Len() > 0 || s.qos0Blockers > 0 || s.window.resends > 0 {
		s.SendPending(now)
	}
	return shared
}

// finish removes the i'th delivery from the window, and its entry from the stored queue.
func (s *Session) finish(i int) {
	f := s.window.Remove(i)
	if f.Slot != 0 {
		s.window.adopted -= int(f.Size)
	}
	s.clearResend(&f)
	s.clearMessage(&f)
	s.remove(f.Ref)
}

// release answers a PUBREC with a PUBREL. The PUBREL is held until the release is on disk, since the PUBLISH must
// never be resent after it [MQTT-4.3.3-6].
func (s *Session) release(f *inflightDelivery, id uint16, now store.Time) {
	defer s.requestFlush()
	if f == nil || f.qos != 2 {
		s.link.Ack(mqtt.PUBREL, id, mqtt.PacketIDNotFound)
		return
	}
	if !f.Released && f.Stored() {
		p := s.progress()
		p.Released = append(p.Released, f.Ref)
		s.link.Hold(s.AppendChanges())
	}
	f.Ref, f.due, f.tries = f.AfterRelease(), now+s.env.Retry, 0
	s.clearResend(f)
	s.clearMessage(f)
	s.link.Ack(mqtt.PUBREL, id, mqtt.Success)
}
