package session

import "github.com/weirmq/weir/core/internal/store"

// Step is what has become of a message that is not dropped.
type Step uint8

const (
	// Stored is a message that has joined the queue on disk, of a session that can send.
	Stored Step = iota
	// StoredOffline is the same without a connection.
	StoredOffline
	// StoredBehindWindow is the same while too many messages are unacknowledged.
	StoredBehindWindow
	// AwaitsWindow is a message that waits in memory for that reason.
	AwaitsWindow
	// AwaitsVerdict is one that waits for its Permit.
	AwaitsVerdict
	// AwaitsTurn is one that waits for earlier messages.
	AwaitsTurn
	// Sent is a PUBLISH that has gone to the output.
	Sent
	// Resent is one that has done so again.
	Resent
	// Acknowledged is the end of a delivery at QoS 1 or 2.
	Acknowledged
	// Rejected is such an end with an error code.
	Rejected
)

func (s *Session) trace(step Step, m *store.Message, t *store.DeliveryOptions, packetID uint16) {
	if s.env.Tracing.Load() {
		s.owner.Traced(step, m, *t, packetID)
	}
}

// Counts is what a session has for its client.
type Counts struct {
	// Queued messages have not been sent, and Inflight ones not acknowledged.
	Queued, Inflight int64
	// MemoryBytes is what waits in memory, the output included.
	MemoryBytes int64
}

// Counts returns the session's counts.
func (s *Session) Counts() Counts {
	h := Counts{Queued: int64(s.waiting.Len()), Inflight: int64(s.window.Len())}
	if s.disk != nil {
		h.Queued += s.disk.left()
	}
	if s.link != nil {
		h.MemoryBytes = int64(s.link.Len() + s.held)
	} else if s.disk != nil && s.disk.Bytes > 0 {
		h.Inflight = max(int64(s.disk.flight.Count)-int64(s.disk.returned), 0)
	}
	return h
}
