package cluster

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
)

const (
	// window is how many relayed bytes a node may have yet to confirm before publishers are held back.
	window = 4 << 20
	// maxOwed is the hard bound on those bytes, for when there are very many publishers.
	maxOwed = 16 * window
	// deaf is after how many beats without a confirmation the publishers go on, and their messages are shed.
	deaf = 4
)

// outlet is the stream of messages that are relayed to one node. Places in it are counts of bytes.
type outlet struct {
	node *Node
	to   *peer
	work chan struct{}

	mu       sync.Mutex
	pending  store.Fields
	after    uint64 // the entry that pending must follow
	added    uint64
	credited uint64
	unheard  int
	crowded  atomic.Bool

	// sending orders the loads, and guards the rest.
	sending sync.Mutex
	spare   store.Fields
	sent    uint64
	named   uint64 // in a batch
}

func (o *outlet) init(n *Node, to *peer) { o.node, o.to, o.work = n, to, make(chan struct{}, 1) }

func (o *outlet) add(m *store.Message, part store.QueueID, after uint64, result *RelayResult) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if owed := o.added - o.credited; owed >= maxOwed || owed >= window && o.unheard >= deaf {
		result.ShedFor = o.to.name
		return
	}
	before := len(o.pending)
	o.pending, o.after = o.pending.Ints(uint64(part)).Message(m), max(o.after, after)
	if o.added += uint64(len(o.pending) - before); o.added-o.credited >= window {
		o.crowded.Store(true)
		result.WindowFull = true
	}
	if before == 0 {
		nudge(o.work)
	}
}

func (o *outlet) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-o.work:
			o.sending.Lock()
			o.flush()
			o.sending.Unlock()
		}
	}
}

// flush sends what is pending as one load, in pieces like a batch's. An empty load asks for a confirmation.
func (o *outlet) flush() {
	o.mu.Lock()
	load := o.pending
	e := entry{kind: batchEntry, node: o.node.Name, number: o.added, after: o.after}
	o.pending, o.after = o.spare[:0], 0
	owed := o.added > o.credited
	o.mu.Unlock()
	if o.spare, o.sent = load, e.number; cap(load) > window {
		o.spare = nil
	}
	if t := o.node.term.Load(); t != nil {
		e.term = t.number
	}
	for ; owed && !e.last; e.piece++ {
		size := min(len(load), pieceSize)
		e.body, load, e.last = load[:size], load[size:], size == len(load)
		o.node.Transport.Send(o.to.name, e.append(store.Fields{relayMessage}))
	}
}

// credit takes the other node's word that it has come to a place.
func (o *outlet) credit(place uint64) {
	o.mu.Lock()
	if place > o.credited && place <= o.added {
		o.credited, o.unheard = place, 0
	}
	roomy := o.added-o.credited < window/2
	o.mu.Unlock()
	if roomy && o.crowded.Swap(false) {
		o.node.peers.pausedPublishers.WakeAll()
	}
}

func (o *outlet) beat() {
	o.mu.Lock()
	owed := o.added > o.credited
	if o.unheard++; !owed {
		o.unheard = 0
	}
	given := o.unheard >= deaf
	o.mu.Unlock()
	if (given || !owed) && o.crowded.Swap(false) {
		o.node.peers.pausedPublishers.WakeAll()
	}
	if owed {
		nudge(o.work) // the last load, or its confirmation, may be lost
	}
}

// appendRelayed begins the body of a batch. It sends all that is pending, and names the places that have changed.
func (ps *peers) appendRelayed(body store.Fields) store.Fields {
	for _, p := range ps.list() {
		o := &p.out
		o.sending.Lock()
		o.mu.Lock()
		pending := len(o.pending) > 0
		if o.mu.Unlock(); pending {
			o.flush()
		}
		if o.named != o.sent {
			o.named, body = o.sent, body.Text(p.name).Ints(o.sent)
		}
		o.sending.Unlock()
	}
	return body.Text("")
}

// readRelayed returns the place that the head of a batch names for a node, or 0.
func readRelayed(head *store.Reader, self string) (place uint64) {
	for name := head.Text(); name != ""; name = head.Text() {
		if at := head.Int(); name == self {
			place = at
		}
	}
	return place
}
