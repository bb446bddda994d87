package session

import (
	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
)

// Permit is whether the client may be sent a message. Every PUBLISH gets one just before it goes
// to the output, whether it is live, queued, retained, a group's or a resend.
type Permit uint8

const (
	// Permitted lets it go.
	Permitted Permit = iota
	// Refused drops it, for this session.
	Refused
	// Pending holds it, and those behind it. The owner calls Pump when it knows more.
	Pending
	// Asked is Pending for a question that is new, so the next messages are likely to be new too.
	Asked
)

// askAhead is how many messages are asked about together.
const askAhead = 256

// permitFirst returns the permit for the head of a lane. It is never Asked.
func (s *Session) permitFirst(lane *fifo.Queue[store.Entry]) Permit {
	return s.permitAhead(lane.Len(), func(i int) (*store.Message, bool) { return lane.At(i).Message, lane.At(i).QoS > 0 })
}

func (s *Session) permitAhead(n int, at func(int) (m *store.Message, assured bool)) Permit {
	permit := s.owner.Permit(at(0))
	if permit != Asked {
		return permit
	}
	for i := 1; i < min(n, askAhead); i++ {
		s.owner.Permit(at(i))
	}
	return Pending
}
