package cluster

import (
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// inlet is the stream of messages that one node relays to this one.
type inlet struct {
	pieces assemblies // the transport's goroutine's own
	work   chan struct{}
	moved  chan struct{}

	mu    sync.Mutex
	loads []entry
	bytes int
	// The stream has been delivered up to a place, in a term of its sender.
	term, place uint64
	// stuck says that a wait for more has been in vain, and nothing has come since.
	stuck bool
}

func (in *inlet) init() {
	in.pieces, in.work, in.moved = assemblies{}, make(chan struct{}, 1), make(chan struct{}, 1)
}

const loadOverhead = 128

func (n *Node) receiveRelay(message []byte) {
	e, err := decodeEntry(message)
	p := n.peers.find(e.node)
	if err != nil || p == nil || !p.in.pieces.add(&e, 0) {
		return
	}
	in := &p.in
	in.mu.Lock()
	if in.bytes < 2*maxOwed { // the sender keeps below that
		in.loads, in.bytes = append(in.loads, e), in.bytes+loadOverhead+len(e.body)
	}
	in.mu.Unlock()
	nudge(in.work)
}

func (n *Node) runInlet(p *peer) {
	for in := &p.in; ; {
		select {
		case <-n.ctx.Done():
			return
		case <-in.work:
		}
		in.mu.Lock()
		loads := in.loads
		in.loads, in.bytes = nil, 0
		in.mu.Unlock()
		for i := range loads {
			e := &loads[i]
			n.deliverLoad(e)
			in.mu.Lock()
			in.term, in.place, in.stuck = e.term, e.number, false
			in.mu.Unlock()
			if nudge(in.moved); i == len(loads)-1 || len(e.body) > window/64 {
				n.Transport.Send(p.name, store.Fields{creditMessage}.Text(n.Name).Ints(e.number))
			}
		}
	}
}

func (n *Node) deliverLoad(e *entry) {
	t := n.term.Load()
	if t == nil {
		return
	}
	if e.after > n.progress.applied.Load() {
		ctx, cancel := n.within(t.ctx, deaf)
		n.progress.await(ctx, e.after)
		cancel()
	}
	n.host.Relayed(func(yield func(*store.Message, store.QueueID) bool) {
		var m store.Message
		for r := store.NewReader(e.body); r.More(); {
			part := store.QueueID(r.Int())
			if r.Message(&m); r.Err() != nil || !yield(&m, part) {
				return
			}
		}
	})
}

// awaitRelayed waits, briefly, for what a node had relayed before a batch. It may have been lost, and if
// the link is broken, so has all that follows.
func (n *Node) awaitRelayed(p *peer, term, place uint64) {
	var deadline <-chan time.Time
	for in := &p.in; ; {
		in.mu.Lock()
		reached := in.stuck || in.term > term || in.term == term && in.place >= place
		if in.mu.Unlock(); reached {
			return
		}
		if deadline == nil {
			deadline = time.After(2 * n.Heartbeat)
		}
		select {
		case <-in.moved:
		case <-deadline:
			in.mu.Lock()
			in.stuck = true
			in.mu.Unlock()
			return
		}
	}
}
