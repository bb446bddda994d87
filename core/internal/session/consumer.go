package session

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A durable consumer has a persistent session, and reads it through an MQTT 5 connection inside the process. It needs to
// know more of a message than a PUBLISH says, so an envelope precedes each PUBLISH on its link. It acknowledges through
// the methods in this file instead of packets.

// EnvelopeType is the packet type of an envelope. MQTT reserves it, so no other connection ever carries it.
const EnvelopeType mqtt.Type = 0

// Envelope describes the message of the next PUBLISH.
type Envelope struct {
	store.Provenance
	// Seq is 0 if the message is not stored.
	Seq uint64
	// QoS is that with which the message was published.
	QoS mqtt.QoS
}

func (l *Link) isConsumer() bool { return l.extra != nil && l.extra.consumer }

// ServeConsumer makes the link that of a durable consumer. Its window is closed until SetWindow.
func (l *Link) ServeConsumer() { l.ensureExtra().consumer, l.Window = true, 0 }

func (l *Link) appendEnvelope(m *store.Message, seq uint64) {
	const maxSize, headerLen = 320, 3
	c := l.reserve(maxSize)
	start := len(c.buf)
	buf := store.Fields(append(c.buf, byte(EnvelopeType)<<4, 0, 0)).Ints(seq, uint64(m.QoS)).Provenance(m)
	remaining := len(buf) - start - headerLen
	buf[start+1], buf[start+2] = byte(remaining)|0x80, byte(remaining>>7)
	l.extend(c, buf)
}

// DecodeEnvelope decodes the body of an envelope.
func DecodeEnvelope(body []byte) Envelope {
	r := store.NewReader(body)
	return Envelope{Seq: r.Int(), QoS: mqtt.QoS(r.Int()), Provenance: r.Provenance()}
}

// SetEnv replaces the session's settings. A backlog that is over the new limit is trimmed, if the new settings say so.
func (s *Session) SetEnv(env *Env, now store.Time) {
	s.env = env
	s.SendPending(now)
}

// Refuses reports whether the session's backlog is full, and its publishers are therefore to be refused.
func (s *Session) Refuses() bool { return !s.env.Trim && s.BacklogBytes() >= s.env.MaxBacklog }

// Attached reports whether the session has a link.
func (s *Session) Attached() bool { return s.link != nil }

// SetWindow changes how many deliveries may be inflight.
func (s *Session) SetWindow(n uint16, now store.Time) {
	s.link.Window = n
	s.SendPending(now)
}

// Complete ends the delivery with this packet id, whatever its QoS and its state, and reports whether there was one. The
// host must call SendPending afterwards.
func (s *Session) Complete(id uint16, step Step) bool {
	i := s.window.find(id)
	if i < 0 {
		return false
	}
	s.link.account.acked = true
	s.trace(step, nil, &store.DeliveryOptions{QoS: s.window.At(i).qos}, id)
	s.finish(i)
	return true
}

// SpareID returns a packet id that no delivery has, and that none will get until thousands of others have been used.
func (s *Session) SpareID() uint16 { return s.nextID() }

// Unacknowledged returns the range of Seqs in which the session's stored messages lie.
func (s *Session) Unacknowledged() (first, last uint64) {
	switch d := s.disk; {
	case s.window.Len() > 0:
		return s.window.At(0).Seq, d.tail
	case s.link == nil && d.inflight.Count > 0:
		return d.inflight.Oldest, d.tail
	default:
		return d.head(), d.tail
	}
}

// ForgetReceivedIDs removes the packet ids of all inbound QoS 2 messages, as their PUBRELs would, and returns the LSN of that.
func (s *Session) ForgetReceivedIDs() store.LSN {
	var records []store.Record
	for id := range s.received() {
		s.RemoveReceivedID(id)
		records = append(records, store.ReceivedID{Queue: s.disk.Queue, PacketID: id, Remove: true})
	}
	return s.AppendChanges(records...)
}

// DoubtReceivedIDs makes the ids that are known now mark only a PUBLISH with DUP as a duplicate. A bridge needs that,
// because its next connection may be to another broker, which uses the same ids for other messages.
func (s *Session) DoubtReceivedIDs() {
	for id := range s.received() {
		s.extra.received[id] = beforeBackup
	}
}
