package session

import (
	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
)

// ReceiveVerdict says whether a client is authorized to receive a message. The session asks for a verdict just before
// it appends any PUBLISH to the output, whether the message is live, queued, retained, shared or resent.
type ReceiveVerdict uint8

const (
	// ReceiveAllowed means that the message is sent.
	ReceiveAllowed ReceiveVerdict = iota
	// ReceiveDenied means that the message is dropped for this session.
	ReceiveDenied
	// ReceivePending means that the message, and the messages behind it, must wait. The host calls SendPending when
	// the verdict has arrived.
	ReceivePending
	// ReceiveRequested is like ReceivePending, and adds that this call started the authorization. The next messages
	// probably have no verdict either, so the session asks about them at once.
	ReceiveRequested
)

// authorizeBatch is how many messages the session asks about at once.
const authorizeBatch = 256

// authorizeFirst returns the verdict for the first entry of a queue. It never returns ReceiveRequested.
func (s *Session) authorizeFirst(queue *fifo.Queue[store.Entry]) ReceiveVerdict {
	return s.authorizeAhead(queue.Len(), func(i int) (*store.Message, bool) { return queue.At(i).Message, queue.At(i).QoS > 0 })
}

// authorizeAhead returns the verdict for the first of n messages. If that verdict had to be requested, it requests
// those of the following messages too, so that they do not each wait in turn.
func (s *Session) authorizeAhead(n int, at func(int) (m *store.Message, assured bool)) ReceiveVerdict {
	verdict := s.host.AuthorizeReceive(at(0))
	if verdict != ReceiveRequested {
		return verdict
	}
	for i := 1; i < min(n, authorizeBatch); i++ {
		s.host.AuthorizeReceive(at(i))
	}
	return ReceivePending
}
