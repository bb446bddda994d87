package broker

import (
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// addReplay queues the sending of the retained messages that match a new subscription. It needs the retained lock and
// the client's mutex.
func (s *subscribeRequest) addReplay(sub store.Subscription) {
	b, cl := s.w.b, s.client
	replay := cl.session.AddReplay(cl.id, sub, b.retained.Seq(), b.retained.PendingFor(sub.Filter, &s.searched, s.w.now.wall))
	s.replayPending = true
	if cl.queue != 0 {
		start := &replayStart{RetainedReplay: replay.RetainedReplay, client: cl, replay: replay}
		start.Start = true
		s.records = append(s.records, start)
	}
}

// replayStart is the journal record of a persistent session's retained replay. The commit decides where in the
// session's queue the replay belongs.
type replayStart struct {
	store.RetainedReplay
	client *client
	replay *session.Replay
}

// Committed runs on the committer's goroutine, and lets the replay begin.
func (s *replayStart) Committed() {
	now := s.client.b.now().wall
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	s.replay.RetainSeq = s.RetainSeq // in a cluster, the number is assigned only when the record is applied
	s.client.session.StartReplay(s.replay, s.After, now)
}
