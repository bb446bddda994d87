package cluster

import (
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// relayReceiver holds the frames of messages that one peer has relayed to this node, until they are delivered.
type relayReceiver struct {
	// pieces is used only by the transport's goroutine.
	pieces assemblies
	// work is signaled when a frame has arrived.
	work chan struct{}
	// advanced is signaled when a frame has been delivered.
	advanced chan struct{}

	// mu guards the fields below.
	mu sync.Mutex
	// frames are waiting to be delivered, and bytes is their size, including frameOverhead.
	frames []entry
	bytes  int
	// offset is how far the stream has been delivered, and epoch is the sender's epoch in the last delivered frame.
	epoch, offset uint64
	// timedOut says that awaitRelayed has timed out, and that no frame has been delivered since.
	timedOut bool
}

func (r *relayReceiver) init() {
	r.pieces, r.work, r.advanced = assemblies{}, make(chan struct{}, 1), make(chan struct{}, 1)
}

// frameOverhead is the memory that is counted for each waiting frame besides its body.
const frameOverhead = 128

// receiveRelay takes a piece of a frame from the transport, and queues the frame once it is complete.
func (n *Node) receiveRelay(message []byte) {
	e, err := decodeEntry(message)
	p := n.peers.find(e.node)
	if err != nil || p == nil || !p.receiver.pieces.add(&e, 0) {
		return
	}
	r := &p.receiver
	r.mu.Lock()
	if r.bytes < 2*maxUnconfirmed { // a sender stays below this limit, so it is only a safeguard
		r.frames, r.bytes = append(r.frames, e), r.bytes+frameOverhead+len(e.body)
	}
	r.mu.Unlock()
	signal(r.work)
}

// runRelayReceiver delivers a peer's frames in order, until the node stops. It confirms each large frame, and the last
// of the frames that were waiting together.
func (n *Node) runRelayReceiver(p *peer) {
	r := &p.receiver
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-r.work:
		}
		r.mu.Lock()
		frames := r.frames
		r.frames, r.bytes = nil, 0
		r.mu.Unlock()
		for i := range frames {
			e := &frames[i]
			n.deliverFrame(e)
			r.mu.Lock()
			r.epoch, r.offset, r.timedOut = e.epoch, e.number, false
			r.mu.Unlock()
			signal(r.advanced)
			if i == len(frames)-1 || len(e.body) > relayWindow/64 {
				n.Transport.Send(p.name, store.Fields{confirmMessage}.Text(n.Name).Ints(e.number))
			}
		}
	}
}

// deliverFrame passes a frame's messages to the host. It first waits, for up to relayTimeoutBeats, until this node has
// applied the log entry that the frame must follow. A node that is not a member drops the frame.
func (n *Node) deliverFrame(e *entry) {
	epoch := n.epoch.Load()
	if epoch == nil {
		return
	}
	if e.after > n.progress.applied.Load() {
		ctx, cancel := n.withTimeout(epoch.ctx, relayTimeoutBeats)
		n.progress.await(ctx, e.after)
		cancel()
	}
	n.host.Relayed(func(yield func(*store.Message, store.QueueID) bool) {
		var m store.Message
		for r := store.NewReader(e.body); r.More(); {
			partitionQueue := store.QueueID(r.Int())
			r.Message(&m)
			if r.Err() != nil || !yield(&m, partitionQueue) {
				return
			}
		}
	})
}

// awaitRelayed waits until a peer's stream has been delivered up to the offset that the peer's batch names. The wait is
// short, because frames can be lost. After a timeout, awaitRelayed returns at once until the next frame has been
// delivered. Otherwise a broken link would delay every batch.
func (n *Node) awaitRelayed(p *peer, epoch, offset uint64) {
	var deadline <-chan time.Time
	r := &p.receiver
	for {
		r.mu.Lock()
		reached := r.timedOut || r.epoch > epoch || r.epoch == epoch && r.offset >= offset
		r.mu.Unlock()
		if reached {
			return
		}
		if deadline == nil {
			deadline = time.After(2 * n.Heartbeat)
		}
		select {
		case <-r.advanced:
		case <-deadline:
			r.mu.Lock()
			r.timedOut = true
			r.mu.Unlock()
			return
		}
	}
}
