package cluster

import (
	"slices"
	"sync"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// A QoS 0 message that is not retained goes straight to the nodes that want it. It keeps its order
// with its publisher's messages in the log: it names the entry that it must follow, and a batch
// names how much had been relayed before it.

// RelayScratch is one publishing goroutine's scratch space.
type RelayScratch struct {
	sets  []*topic.Set[relayInterest]
	peers []*peer
	// Partitions has the local parts that the last message is for.
	Partitions []store.QueueID
}

// RelayResult is the outcome of relaying a message.
type RelayResult struct {
	// WindowFull asks the publisher to wait; see HasRoom.
	WindowFull bool
	// ShedFor names a node that has not been sent the message, since it takes none.
	ShedFor string
}

// Relay sends m to the other nodes with subscribers, and picks a part of each group that it matches. topic is
// m's. follows says that its publisher has had messages in the log.
func (n *Node) Relay(r *RelayScratch, m *store.Message, topic string, follows bool) (result RelayResult) {
	after := n.progress.fence.Load()
	if follows {
		after = n.progress.applying.Load()
	}
	r.sets, r.peers, r.Partitions = n.directory.Load().relayed.Match(r.sets[:0], topic), r.peers[:0], r.Partitions[:0]
	for _, set := range r.sets {
		for w := range set.All() {
			if w.group == nil {
				if !slices.Contains(r.peers, w.peer) {
					r.peers = append(r.peers, w.peer)
					w.peer.out.add(m, 0, after, &result)
				}
			} else if s, ok := w.group.nextRelayTarget(n.progress.applied.Load()); ok && s.peer == nil {
				r.Partitions = append(r.Partitions, s.queue)
			} else if ok {
				s.peer.out.add(m, s.queue, max(after, s.createdAt), &result)
			}
		}
	}
	return result
}

// Fence has all that is relayed from now on follow what the node has applied. It comes before a connection's first
// message, which must not overtake those of the client's last connection.
func (n *Node) Fence() {
	for seq := n.progress.applying.Load(); ; {
		if fence := n.progress.fence.Load(); fence >= seq || n.progress.fence.CompareAndSwap(fence, seq) {
			return
		}
	}
}

// nextRelayTarget leaves out the parts whose entry this node has not finished with.
func (g *Group) nextRelayTarget(applied uint64) (relayTarget, bool) {
	seats := *g.relayTargets.Load()
	for len(seats) > 0 && seats[len(seats)-1].createdAt > applied {
		seats = seats[:len(seats)-1]
	}
	if len(seats) == 0 {
		return relayTarget{}, false
	}
	turn := g.turn.Add(1) % seats[len(seats)-1].end
	return seats[slices.IndexFunc(seats, func(s relayTarget) bool { return turn < s.end })], true
}

// CanRelay reports whether a publisher that was told WindowFull may go on. If not, w is woken when that may have changed.
func (n *Node) CanRelay(w store.Waiter) bool {
	// w is added first, so that it cannot miss a window that opens during the check.
	n.peers.pausedPublishers.Add(w)
	if slices.ContainsFunc(n.peers.list(), func(p *peer) bool { return p.out.windowFull.Load() }) {
		return false
	}
	n.peers.pausedPublishers.Remove(w)
	return true
}

// CancelWait is for a waiter of CanRelay that no longer wants to be woken.
func (n *Node) CancelWait(w store.Waiter) { n.peers.pausedPublishers.Remove(w) }

// interests counts this node's subscriptions outside groups, by filter.
type interests struct {
	mu     sync.Mutex
	counts map[string]int
}

// CountInterest adds a subscription (+1) or takes one away (-1). Other nodes heed that once the journal's last LSN is durable.
func (n *Node) CountInterest(filter string, change int) {
	in := &n.interests
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.counts == nil {
		in.counts = map[string]int{}
	}
	before := in.counts[filter]
	in.counts[filter] += change
	if before+change == 0 {
		delete(in.counts, filter)
	}
	if before == 0 || before+change == 0 {
		n.store.Append(interest{store.ExternalRecord{Weight: len(filter)}, filter, before == 0})
	}
}
