package session

import (
	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
)

// ReceiveVerdict is whether the client may be sent a message. Every PUBLISH gets one just before it goes
// to the output, whether it is live, queued, retained, a group's or a resend.
type ReceiveVerdict uint8

const (
	// ReceiveAllowed lets it go.
	ReceiveAllowed ReceiveVerdict = iota
	// ReceiveDenied drops it, for this session.
	ReceiveDenied
	// ReceivePending holds it, and those behind it. The owner calls Pump when it knows more.
	ReceivePending
	// ReceiveRequested is Pending for a question that is new, so the next messages are likely to be new too.
	ReceiveRequested
)

// askAhead is how many messages are asked about together.
const askAhead = 256

// permitFirst returns the permit for the head of a lane. It is never Asked.
func (s *Session) permitFirst(lane *fifo.Queue[store.Entry]) ReceiveVerdict {
	return s.permitAhead(lane.Len(), func(i int) (*store.Message, bool) { return lane.At(i).Message, lane.At(i).QoS > 0 })
}

func (s *Session) permitAhead(n int, at func(int) (m *store.Message, assured bool)) ReceiveVerdict {
	permit := s.owner.AuthorizeReceive(at(0))
	if permit != ReceiveRequested {
		return permit
	}
	for i := 1; i < min(n, askAhead); i++ {
		s.owner.AuthorizeReceive(at(i))
	}
	return ReceivePending
}
