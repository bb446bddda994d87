package cluster

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
)

const (
	// relayWindow is how many relayed bytes a node may have yet to confirm before publishers are held back.
	relayWindow = 4 << 20
	// maxUnconfirmed is the hard bound on those bytes, for when there are very many publishers.
	maxUnconfirmed = 16 * relayWindow
	// relayTimeoutBeats is after how many beats without a confirmation the publishers go on, and their messages are shed.
	relayTimeoutBeats = 4
)

// relaySender is the stream of messages that are relayed to one node. Places in it are counts of bytes.
type relaySender struct {
	node *Node
	to   *peer
	work chan struct{}

	mu         sync.Mutex
	pending    store.Fields
	after      uint64 // the entry that pending must follow
	added      uint64
	confirmed  uint64
	unheard    int
	windowFull atomic.Bool

	// sending orders the loads, and guards the rest.
	sending   sync.Mutex
	spare     store.Fields
	sent      uint64
	announced uint64 // in a batch
}

func (o *relaySender) init(n *Node, to *peer) { o.node, o.to, o.work = n, to, make(chan struct{}, 1) }

func (o *relaySender) add(m *store.Message, part store.QueueID, after uint64, result *RelayResult) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if owed := o.added - o.confirmed; owed >= maxUnconfirmed || owed >= relayWindow && o.unheard >= relayTimeoutBeats {
		result.ShedFor = o.to.name
		return
	}
	before := len(o.pending)
	o.pending, o.after = o.pending.Ints(uint64(part)).Message(m), max(o.after, after)
	o.added += uint64(len(o.pending) - before)
	if o.added-o.confirmed >= relayWindow {
		o.windowFull.Store(true)
		result.WindowFull = true
	}
	if before == 0 {
		signal(o.work)
	}
}

func (o *relaySender) run(ctx context.Context) {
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
func (o *relaySender) flush() {
	o.mu.Lock()
	load := o.pending
	e := entry{kind: batchEntry, node: o.node.Name, number: o.added, after: o.after}
	o.pending, o.after = o.spare[:0], 0
	owed := o.added > o.confirmed
	o.mu.Unlock()
	o.spare, o.sent = load, e.number
	if cap(load) > relayWindow {
		o.spare = nil
	}
	if t := o.node.epoch.Load(); t != nil {
		e.epoch = t.number
	}
	for ; owed && !e.last; e.piece++ {
		size := min(len(load), pieceSize)
		e.body, load, e.last = load[:size], load[size:], size == len(load)
		o.node.Transport.Send(o.to.name, e.append(store.Fields{relayMessage}))
	}
}

// confirm takes the other node's word that it has come to a place.
func (o *relaySender) confirm(place uint64) {
	o.mu.Lock()
	if place > o.confirmed && place <= o.added {
		o.confirmed, o.unheard = place, 0
	}
	roomy := o.added-o.confirmed < relayWindow/2
	o.mu.Unlock()
	if roomy && o.windowFull.Swap(false) {
		o.node.peers.pausedPublishers.WakeAll()
	}
}

func (o *relaySender) onHeartbeat() {
	o.mu.Lock()
	owed := o.added > o.confirmed
	o.unheard++
	if !owed {
		o.unheard = 0
	}
	given := o.unheard >= relayTimeoutBeats
	o.mu.Unlock()
	if (given || !owed) && o.windowFull.Swap(false) {
		o.node.peers.pausedPublishers.WakeAll()
	}
	if owed {
		signal(o.work) // the last load, or its confirmation, may be lost
	}
}

// appendRelayed begins the body of a batch. It sends all that is pending, and names the places that have changed.
func (ps *peers) appendRelayed(body store.Fields) store.Fields {
	for _, p := range ps.list() {
		o := &p.out
		o.sending.Lock()
		o.mu.Lock()
		pending := len(o.pending) > 0
		o.mu.Unlock()
		if pending {
			o.flush()
		}
		if o.announced != o.sent {
			o.announced, body = o.sent, body.Text(p.name).Ints(o.sent)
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
