package session

// Received reports whether a QoS 2 PUBLISH with this id has been taken and not yet released.
// The ids decide what is a duplicate, never the DUP flag [MQTT-4.3.3-10].
func (s *Session) Received(id uint16) bool {
	_, ok := s.received[id]
	return ok
}

// Receive notes the id of a new QoS 2 PUBLISH. The owner journals it with the message.
func (s *Session) Receive(id uint16) {
	s.remember(id, true)
	s.link.open++
}

func (s *Session) remember(id uint16, thisLink bool) {
	if s.received == nil {
		s.received = map[uint16]bool{}
	}
	s.received[id] = thisLink
}

// Forget takes a PUBREL, and reports whether the id was known.
func (s *Session) Forget(id uint16) bool {
	thisLink, ok := s.received[id]
	if thisLink {
		s.link.open--
	}
	delete(s.received, id)
	return ok
}

// Open returns how much of the client's quota its QoS 2 messages use. The quota starts
// afresh with each connection.
func (s *Session) Open() int { return int(s.link.open) }
