package session

// sessionExtra holds the fields that a session rarely needs, so that an idle session stays small. It is allocated on
// first use, and freed when none of its fields is in use.
type sessionExtra struct {
	load *Load // the read that is under way; a session has at most one
	// replays has the unfinished replays, oldest first. Any but the first may have been cancelled, which cancelled counts.
	replays   []*Replay
	cancelled int
	// byFilter has the unfinished replays of each filter, oldest first. It is nil until CancelReplays needs it.
	byFilter     map[string][]*Replay
	replayWork   replayWork
	waitingTaken uint64 // messages taken from the waiting list since this struct was allocated
	// uncommitted counts the replays, including cancelled ones, whose records are not committed yet. Until those
	// commits, the journal may still deliver messages that must precede the replays. Messages that bypass the journal
	// are newer, so they wait in deferred.
	uncommitted int
	deferred    []deferredEntry
	// received holds the ids of inbound QoS 2 messages that await their PUBREL.
	received map[uint16]arrival
}

func (s *Session) ensureExtra() *sessionExtra {
	if s.extra == nil {
		s.extra = new(sessionExtra)
	}
	return s.extra
}

func (s *Session) freeExtraIfUnused() {
	if x := s.extra; x.load == nil && x.replays == nil && x.uncommitted == 0 && x.received == nil {
		s.extra = nil
	}
}

func (s *Session) loading() bool { return s.extra != nil && s.extra.load != nil }

func (s *Session) uncommittedReplays() int {
	if s.extra == nil {
		return 0
	}
	return s.extra.uncommitted
}

func (s *Session) replays() []*Replay {
	if s.extra == nil {
		return nil
	}
	return s.extra.replays
}

// firstReplay returns the oldest unfinished replay, which is the only one that sends, or nil.
func (s *Session) firstReplay() *Replay {
	if replays := s.replays(); len(replays) > 0 {
		return replays[0]
	}
	return nil
}

func (s *Session) setReplays(replays []*Replay) {
	s.ensureExtra().replays = replays
	if len(replays) == 0 {
		s.extra.replays, s.extra.byFilter, s.extra.replayWork = nil, nil, replayWork{}
		s.freeExtraIfUnused()
	}
}

func (s *Session) received() map[uint16]arrival {
	if s.extra == nil {
		return nil
	}
	return s.extra.received
}
