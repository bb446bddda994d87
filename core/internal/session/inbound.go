package session

// arrival tells when an inbound QoS 2 message arrived.
type arrival uint8

const (
	// earlierLink means that it arrived on an earlier connection.
	earlierLink arrival = iota
	// thisLink means that it arrived on the current connection.
	thisLink
	// beforeBackup means that the packet id was restored from a backup. The client may have released the id after the
	// backup was made.
	beforeBackup
)

// IsDuplicate reports whether a QoS 2 PUBLISH with this packet id has been accepted and not yet released. The id
// alone decides [MQTT-4.3.3-10]. The DUP flag matters only for an id that was restored from a backup.
func (s *Session) IsDuplicate(id uint16, dup bool) bool {
	when, ok := s.received()[id]
	return ok && (dup || when != beforeBackup)
}

// AddReceivedID records the packet id of a new QoS 2 PUBLISH. The host journals the id together with the message.
func (s *Session) AddReceivedID(id uint16) {
	s.setReceived(id, thisLink)
	s.link.unreleased++
}

func (s *Session) setReceived(id uint16, when arrival) {
	if s.received() == nil {
		s.ensureExtra().received = map[uint16]arrival{}
	}
	s.extra.received[id] = when
}

// RemoveReceivedID handles a PUBREL, and reports whether its packet id was known.
func (s *Session) RemoveReceivedID(id uint16) bool {
	when, ok := s.received()[id]
	if when == thisLink {
		s.link.unreleased--
	}
	delete(s.received(), id)
	return ok
}

// UnreleasedCount returns how many inbound QoS 2 messages count against the broker's Receive Maximum. Only those of
// the current connection do, since the client's send quota restarts with each connection.
func (s *Session) UnreleasedCount() int { return int(s.link.unreleased) }
