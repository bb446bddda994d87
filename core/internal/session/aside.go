package session

// aside is what a session needs only now and then. It exists while any of it is in use.
type aside struct {
	load  *Load // the one read that is under way
	scans []*Replay
	taken uint64 // from the waiting list, since the scans began
	// starting counts the scans, cancelled or not, whose records are not committed yet. Meanwhile the
	// journal may still bring messages that precede them, so the others wait in late.
	starting int
	late     []lateEntry
	// received holds the ids of inbound QoS 2 messages that await their PUBREL.
	received map[uint16]arrival
}

func (s *Session) needAside() *aside {
	if s.aside == nil {
		s.aside = new(aside)
	}
	return s.aside
}

func (s *Session) tidy() {
	if a := s.aside; a.load == nil && a.scans == nil && a.starting == 0 && a.received == nil {
		s.aside = nil
	}
}

func (s *Session) loading() bool { return s.aside != nil && s.aside.load != nil }

func (s *Session) starting() int {
	if s.aside == nil {
		return 0
	}
	return s.aside.starting
}

func (s *Session) scans() []*Replay {
	if s.aside == nil {
		return nil
	}
	return s.aside.scans
}

// firstScan returns the scan whose turn it is, or nil.
func (s *Session) firstScan() *Replay {
	if scans := s.scans(); len(scans) > 0 {
		return scans[0]
	}
	return nil
}

func (s *Session) setScans(scans []*Replay) {
	if s.needAside().scans = scans; len(scans) == 0 {
		s.aside.scans = nil
		s.tidy()
	}
}

func (s *Session) received() map[uint16]arrival {
	if s.aside == nil {
		return nil
	}
	return s.aside.received
}
