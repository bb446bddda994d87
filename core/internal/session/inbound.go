package session

// arrival is when an inbound QoS 2 message came.
type arrival uint8

const (
	earlier arrival = iota
	thisLink
	// beforeBackup is one that the client may have released since, in a past that was not restored.
	beforeBackup
)

// IsDuplicate reports whether a QoS 2 PUBLISH with this id has been taken and not yet released. The
// ids decide what is a duplicate [MQTT-4.3.3-10], and the DUP flag only where a restore has left doubt.
func (s *Session) IsDuplicate(id uint16, dup bool) bool {
	when, ok := s.received()[id]
	return ok && (dup || when != beforeBackup)
}

// AddReceivedID notes the id of a new QoS 2 PUBLISH. The owner journals it with the message.
func (s *Session) AddReceivedID(id uint16) {
	s.remember(id, thisLink)
	s.link.open++
}

func (s *Session) remember(id uint16, when arrival) {
	if s.received() == nil {
		s.needAside().received = map[uint16]arrival{}
	}
	s.aside.received[id] = when
}

// RemoveReceivedID takes a PUBREL, and reports whether the id was known.
func (s *Session) RemoveReceivedID(id uint16) bool {
	when, ok := s.received()[id]
	if when == thisLink {
		s.link.open--
	}
	delete(s.received(), id)
	return ok
}

// UnreleasedCount returns how much of the client's quota its QoS 2 messages use. The quota starts
// afresh with each connection.
func (s *Session) UnreleasedCount() int { return int(s.link.open) }
