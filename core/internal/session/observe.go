package session

import "github.com/weirmq/weir/core/internal/store"

// Step is an event in the delivery of a message, for tracing. Dropped messages are reported with a Drop instead.
type Step uint8

const (
	// Stored means that the message joined the stored queue of a session that can send.
	Stored Step = iota
	// StoredOffline means that the message joined the stored queue of an offline session.
	StoredOffline
	// StoredBehindWindow means that the message joined the stored queue of a session whose window is full.
	StoredBehindWindow
	// AwaitsWindow means that the message waits in memory because the window is full.
	AwaitsWindow
	// AwaitsVerdict means that the message waits in memory for its ReceiveVerdict.
	AwaitsVerdict
	// AwaitsTurn means that the message waits in memory behind earlier messages.
	AwaitsTurn
	// Sent means that the PUBLISH was appended to the output.
	Sent
	// Resent means that the PUBLISH was appended to the output again.
	Resent
	// Acknowledged means that the client completed a QoS 1 or 2 delivery.
	Acknowledged
	// Rejected means that the client ended a QoS 1 or 2 delivery with an error code.
	Rejected
	// Parked means that a durable consumer has parked the message.
	Parked
)

func (s *Session) trace(step Step, m *store.Message, opts *store.DeliveryOptions, packetID uint16) {
	if s.env.Tracing.Load() {
		s.host.Traced(step, m, *opts, packetID)
	}
}

// Counts sums up the messages that a session has for its client.
type Counts struct {
	// Queued counts the messages that are not sent yet, and Inflight those that are sent but not acknowledged.
	Queued, Inflight int64
	// MemoryBytes is the size of the session's messages in memory, including the output.
	MemoryBytes int64
}

// Counts returns the session's counts.
func (s *Session) Counts() Counts {
	c := Counts{Queued: int64(s.waiting.Len()), Inflight: int64(s.window.Len())}
	if s.disk != nil {
		c.Queued += s.disk.remaining()
	}
	if s.link != nil {
		c.MemoryBytes = int64(s.link.Len() + s.messageBytes)
	} else if s.disk != nil && s.disk.Bytes > 0 {
		c.Inflight = max(int64(s.disk.inflight.Count)-int64(s.disk.returned), 0)
	}
	return c
}
