package cluster

import (
	"slices"
	"sync"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// A QoS 0 message that is not retained bypasses the log: it is relayed directly to the nodes that want it. Two rules keep
// it in order with the same publisher's messages in the log. A frame of relayed messages names the log entry that the
// receiver must apply first. And a batch in the log names the offset up to which its sender had relayed to each node, so
// that the node delivers those messages first.

// RelayScratch is one publishing goroutine's scratch space.
type RelayScratch struct {
	sets  []*topic.Set[relayInterest]
	peers []*peer
	// Partitions lists this node's partitions that Relay chose for the last message. The caller delivers to them.
	Partitions []store.QueueID
}

// RelayResult is the outcome of relaying a message.
type RelayResult struct {
	// WindowFull says that the publisher should pause until CanRelay returns true.
	WindowFull bool
	// ShedFor names a node for which the message was dropped, because too many earlier bytes are still unconfirmed.
	ShedFor string
}

// Relay sends m to the other nodes that have matching subscribers, and to one partition of each matching group. topic
// is m's topic as a string. usedLog says that the publisher has sent earlier messages through the log, which m must not
// overtake.
func (n *Node) Relay(r *RelayScratch, m *store.Message, topic string, usedLog bool) (result RelayResult) {
	after := n.progress.fence.Load()
	if usedLog {
		after = n.progress.applying.Load()
	}
	r.sets, r.peers, r.Partitions = n.directory.Load().relayed.Match(r.sets[:0], topic), r.peers[:0], r.Partitions[:0]
	for _, set := range r.sets {
		for wanted := range set.All() {
			if wanted.group == nil {
				if !slices.Contains(r.peers, wanted.peer) {
					r.peers = append(r.peers, wanted.peer)
					wanted.peer.sender.add(m, 0, after, &result)
				}
			} else if target, ok := wanted.group.nextRelayTarget(n.progress.applied.Load()); ok && target.peer == nil {
				r.Partitions = append(r.Partitions, target.queue)
			} else if ok {
				target.peer.sender.add(m, target.queue, max(after, target.createdAt), &result)
			}
		}
	}
	return result
}

// Fence makes all messages that are relayed from now on follow the entries that this node has applied so far. Call it
// before a connection's first message, which must not overtake the messages of the same client's previous connection.
func (n *Node) Fence() {
	for seq := n.progress.applying.Load(); ; {
		if fence := n.progress.fence.Load(); fence >= seq || n.progress.fence.CompareAndSwap(fence, seq) {
			return
		}
	}
}

// nextRelayTarget chooses the partition for a relayed message by round robin, and reports false if there is none. It
// skips partitions that were created after the entry at applied, since the host may not know them yet.
func (g *Group) nextRelayTarget(applied uint64) (relayTarget, bool) {
	targets := *g.relayTargets.Load()
	for len(targets) > 0 && targets[len(targets)-1].createdAt > applied {
		targets = targets[:len(targets)-1]
	}
	if len(targets) == 0 {
		return relayTarget{}, false
	}
	turn := g.turn.Add(1) % targets[len(targets)-1].end
	return targets[slices.IndexFunc(targets, func(target relayTarget) bool { return turn < target.end })], true
}

// CanRelay reports whether a publisher that was paused by WindowFull may resume. If it may not, w is woken when a relay
// window has room again, and should then call CanRelay again.
func (n *Node) CanRelay(w store.Waiter) bool {
	// w is added first, so that it cannot miss a window that opens during the check.
	n.peers.pausedPublishers.Add(w)
	if slices.ContainsFunc(n.peers.list(), func(p *peer) bool { return p.sender.windowFull.Load() }) {
		return false
	}
	n.peers.pausedPublishers.Remove(w)
	return true
}

// CancelWait removes a waiter that CanRelay has registered, so that it is not woken.
func (n *Node) CancelWait(w store.Waiter) { n.peers.pausedPublishers.Remove(w) }

// interests counts this node's subscriptions by topic filter. Shared subscriptions are not counted.
type interests struct {
	mu     sync.Mutex
	counts map[string]int
}

// CountInterest counts a subscription that was added (+1) or removed (-1). For the first and the last subscription to a
// filter, it appends an interest record. The other nodes relay accordingly once the journal's last LSN is durable.
func (n *Node) CountInterest(filter string, change int) {
	all := &n.interests
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.counts == nil {
		all.counts = map[string]int{}
	}
	before := all.counts[filter]
	all.counts[filter] += change
	if before+change == 0 {
		delete(all.counts, filter)
	}
	if before == 0 || before+change == 0 {
		n.store.Append(interest{store.ExternalRecord{Weight: len(filter)}, filter, before == 0})
	}
}
