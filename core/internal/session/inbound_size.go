package session

import "maps"

// ReceivedIDs returns how many packet ids of inbound QoS 2 messages await their PUBREL.
func (s *Session) ReceivedIDs() int { return len(s.received()) }

// ShrinkReceivedIDs frees the memory of the ids that have been released. A map never shrinks by itself.
func (s *Session) ShrinkReceivedIDs() {
	if old := s.received(); old != nil {
		s.extra.received = maps.Collect(maps.All(old))
	}
}
