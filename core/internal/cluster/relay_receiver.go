package cluster

import (
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// relayReceiver is the stream of messages that one node relays to this one.
type relayReceiver struct {
	pieces assemblies // the transport's goroutine's own
	work   chan struct{}
	moved  chan struct{}

	mu     sync.Mutex
	frames []entry
	bytes  int
	// The stream has been delivered up to a place, in a term of its sender.
	epoch, offset uint64
	// timedOut says that a wait for more has been in vain, and nothing has come since.
	timedOut bool
}

func (in *relayReceiver) init() {
	in.pieces, in.work, in.moved = assemblies{}, make(chan struct{}, 1), make(chan struct{}, 1)
}

const frameOverhead = 128

func (n *Node) receiveRelay(message []byte) {
	e, err := decodeEntry(message)
	p := n.peers.find(e.node)
	if err != nil || p == nil || !p.in.pieces.add(&e, 0) {
		return
	}
	in := &p.in
	in.mu.Lock()
	if in.bytes < 2*maxUnconfirmed { // the sender keeps below that
		in.frames, in.bytes = append(in.frames, e), in.bytes+frameOverhead+len(e.body)
	}
	in.mu.Unlock()
	signal(in.work)
}

func (n *Node) runRelayReceiver(p *peer) {
	for in := &p.in; ; {
		select {
		case <-n.ctx.Done():
			return
		case <-in.work:
		}
		in.mu.Lock()
		loads := in.frames
		in.frames, in.bytes = nil, 0
		in.mu.Unlock()
		for i := range loads {
			e := &loads[i]
			n.deliverFrame(e)
			in.mu.Lock()
			in.epoch, in.offset, in.timedOut = e.epoch, e.number, false
			in.mu.Unlock()
			signal(in.moved)
			if i == len(loads)-1 || len(e.body) > relayWindow/64 {
				n.Transport.Send(p.name, store.Fields{confirmMessage}.Text(n.Name).Ints(e.number))
			}
		}
	}
}

func (n *Node) deliverFrame(e *entry) {
	t := n.epoch.Load()
	if t == nil {
		return
	}
	if e.after > n.progress.applied.Load() {
		ctx, cancel := n.withTimeout(t.ctx, relayTimeoutBeats)
		n.progress.await(ctx, e.after)
		cancel()
	}
	n.host.Relayed(func(yield func(*store.Message, store.QueueID) bool) {
		var m store.Message
		for r := store.NewReader(e.body); r.More(); {
			part := store.QueueID(r.Int())
			r.Message(&m)
			if r.Err() != nil || !yield(&m, part) {
				return
			}
		}
	})
}

// awaitRelayed waits, briefly, for what a node had relayed before a batch. It may have been lost, and if
// the link is broken, so has all that follows.
func (n *Node) awaitRelayed(p *peer, epoch, place uint64) {
	var deadline <-chan time.Time
	for in := &p.in; ; {
		in.mu.Lock()
		reached := in.timedOut || in.epoch > epoch || in.epoch == epoch && in.offset >= place
		in.mu.Unlock()
		if reached {
			return
		}
		if deadline == nil {
			deadline = time.After(2 * n.Heartbeat)
		}
		select {
		case <-in.moved:
		case <-deadline:
			in.mu.Lock()
			in.timedOut = true
			in.mu.Unlock()
			return
		}
	}
}
