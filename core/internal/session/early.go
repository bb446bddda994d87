package session

import "github.com/weirmq/weir/core/internal/store"

// SendEarly sends a QoS 1 message to a persistent session without waiting for the disk, if the session has nothing to
// send before it. The session adopts the message, and the next AppendChanges journals that. If SendEarly reports false,
// it has changed nothing, and the message has to be added to the session's queue.
//
// A crash may then lose a message that the client has received. That is safe: the publisher has no acknowledgement yet,
// and QoS 1 allows the duplicate that it will send. A durable consumer is never sent a message early, since it relies on the
// message's place in the queue.
func (s *Session) SendEarly(m *store.Message, opts *store.DeliveryOptions, now store.Time) bool {
	idle := s.disk != nil && !s.disk.Pending() && s.waiting.Len() == 0 && s.qos0Blockers == 0
	if !idle || !s.accepts(1) || s.link.isConsumer() || s.env.Journal.Congested() || m.TooLateToSend(now) || !s.link.fits(m, opts) ||
		s.host.AuthorizeReceive(m, true) != ReceiveAllowed {
		return false
	}
	s.trace(Stored, m, opts, 0)
	start := s.link.Len()
	s.send(&store.Entry{Message: m, DeliveryOptions: *opts}, now)
	s.link.paced += int32(s.link.Len() - start)
	return true
}
