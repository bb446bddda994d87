package cluster

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
)

const (
	// relayWindow is how many relayed bytes a peer may leave unconfirmed before publishers are paused.
	relayWindow = 4 << 20
	// maxUnconfirmed is the hard limit on unconfirmed bytes, beyond which messages are dropped. It is needed because a
	// publisher is paused only after its message was added, so very many publishers can overshoot the window.
	maxUnconfirmed = 16 * relayWindow
	// relayTimeoutBeats is how many heartbeat intervals publishers stay paused for a peer that confirms nothing. After
	// that they resume, and their messages for that peer are dropped while its window is full.
	relayTimeoutBeats = 4
)

// relaySender sends the stream of relayed messages to one peer. It groups the messages into frames. An offset in the
// stream is the number of bytes that were added before that point.
type relaySender struct {
	node *Node
	to   *peer
	work chan struct{}

	// mu guards the fields from pending to beatsSinceConfirm.
	mu sync.Mutex
	// pending holds the encoded messages of the next frame.
	pending store.Fields
	// after is the log entry that the peer must apply before it delivers the pending messages.
	after uint64
	// added is the offset of the end of the stream, and confirmed is the offset up to which the peer has handled it.
	added     uint64
	confirmed uint64
	// beatsSinceConfirm counts the heartbeat intervals for which bytes have been unconfirmed without any progress.
	beatsSinceConfirm int
	// windowFull is set while publishers must pause for this peer.
	windowFull atomic.Bool

	// sendMu keeps the frames in order, and guards the fields below. It is locked before mu.
	sendMu sync.Mutex
	// spare is the buffer of the previous frame, which is reused for pending.
	spare store.Fields
	// sent is the offset at which the last frame ended, and announced is the last offset that a batch has named.
	sent      uint64
	announced uint64 // in a batch
}

func (s *relaySender) init(n *Node, to *peer) { s.node, s.to, s.work = n, to, make(chan struct{}, 1) }

// add queues a message for the peer, and notes in result if the window is full or the message was dropped.
// partitionQueue is 0 if the message is for the subscribers outside groups. after is the log entry that the message
// must follow.
func (s *relaySender) add(m *store.Message, partitionQueue store.QueueID, after uint64, result *RelayResult) {
	s.mu.Lock()
	defer s.mu.Unlock()
	unconfirmed := s.added - s.confirmed
	if unconfirmed >= maxUnconfirmed || unconfirmed >= relayWindow && s.beatsSinceConfirm >= relayTimeoutBeats {
		result.ShedFor = s.to.name
		return
	}
	before := len(s.pending)
	s.pending, s.after = s.pending.Ints(uint64(partitionQueue)).Message(m), max(s.after, after)
	s.added += uint64(len(s.pending) - before)
	if s.added-s.confirmed >= relayWindow {
		s.windowFull.Store(true)
		result.WindowFull = true
	}
	if before == 0 {
		signal(s.work)
	}
}

// run sends a frame whenever work is signaled, until ctx ends.
func (s *relaySender) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.work:
			s.sendMu.Lock()
			s.flush()
			s.sendMu.Unlock()
		}
	}
}

// flush sends the pending messages as one frame, which is split into pieces like a large batch. If nothing is pending
// but some bytes are unconfirmed, it sends an empty frame, which the peer confirms. The caller holds sendMu.
func (s *relaySender) flush() {
	s.mu.Lock()
	frame := s.pending
	e := entry{kind: batchEntry, node: s.node.Name, number: s.added, after: s.after}
	s.pending, s.after = s.spare[:0], 0
	unconfirmed := s.added > s.confirmed
	s.mu.Unlock()
	s.spare, s.sent = frame, e.number
	if cap(frame) > relayWindow {
		s.spare = nil
	}
	if epoch := s.node.epoch.Load(); epoch != nil {
		e.epoch = epoch.number
	}
	for ; unconfirmed && !e.last; e.piece++ {
		size := min(len(frame), pieceSize)
		e.body, frame, e.last = frame[:size], frame[size:], size == len(frame)
		s.node.Transport.Send(s.to.name, e.append(store.Fields{relayMessage}))
	}
}

// confirm records that the peer has handled the stream up to an offset. It resumes the paused publishers once less than
// half of the window is in use.
func (s *relaySender) confirm(offset uint64) {
	s.mu.Lock()
	if offset > s.confirmed && offset <= s.added {
		s.confirmed, s.beatsSinceConfirm = offset, 0
	}
	hasRoom := s.added-s.confirmed < relayWindow/2
	s.mu.Unlock()
	if hasRoom && s.windowFull.Swap(false) {
		s.node.peers.pausedPublishers.WakeAll()
	}
}

// onHeartbeat is called once per heartbeat interval. It resumes the paused publishers if the peer has confirmed
// everything or has timed out, and asks again for a confirmation that is outstanding.
func (s *relaySender) onHeartbeat() {
	s.mu.Lock()
	unconfirmed := s.added > s.confirmed
	s.beatsSinceConfirm++
	if !unconfirmed {
		s.beatsSinceConfirm = 0
	}
	timedOut := s.beatsSinceConfirm >= relayTimeoutBeats
	s.mu.Unlock()
	if (timedOut || !unconfirmed) && s.windowFull.Swap(false) {
		s.node.peers.pausedPublishers.WakeAll()
	}
	if unconfirmed {
		signal(s.work) // the last frame or its confirmation may have been lost
	}
}

// appendRelayed writes the header of a batch's body. It first sends all pending messages. The header then lists each
// peer whose stream has advanced since the previous batch, with the new offset, and ends with an empty name.
func (ps *peers) appendRelayed(body store.Fields) store.Fields {
	for _, p := range ps.list() {
		s := &p.sender
		s.sendMu.Lock()
		s.mu.Lock()
		pending := len(s.pending) > 0
		s.mu.Unlock()
		if pending {
			s.flush()
		}
		if s.announced != s.sent {
			s.announced, body = s.sent, body.Text(p.name).Ints(s.sent)
		}
		s.sendMu.Unlock()
	}
	return body.Text("")
}

// readRelayed reads the header that appendRelayed wrote. It returns the offset for the node named self, or 0 if the
// header does not list that node.
func readRelayed(head *store.Reader, self string) (offset uint64) {
	for name := head.Text(); name != ""; name = head.Text() {
		if announced := head.Int(); name == self {
			offset = announced
		}
	}
	return offset
}
