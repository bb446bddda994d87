package cluster

import (
	"errors"
	"slices"
	"time"
)

// heartbeatLoop sends this node's heartbeats, and checks once per interval for nodes whose heartbeats are missing.
func (n *Node) heartbeatLoop() {
	ticker := time.NewTicker(n.Heartbeat)
	defer ticker.Stop()
	for {
		n.sendHeartbeat()
		select {
		case <-n.ctx.Done():
			return
		case <-ticker.C:
		}
		if epoch := n.epoch.Load(); epoch != nil {
			n.checkMembers(epoch)
		}
		for _, p := range n.peers.list() {
			p.beatsSinceHeard.Store(min(p.beatsSinceHeard.Load()+1, failureBeats))
			p.sender.onHeartbeat()
		}
	}
}

// checkMembers removes the members that have been absent for failureBeats, and ends this node's own epoch if the node
// has been unable to commit for too long. On an idle node, it appends a Barrier to test that commits still work.
func (n *Node) checkMembers(epoch *memberEpoch) {
	others := slices.DeleteFunc(slices.Clone(*n.roster.Load()), func(m rosterEntry) bool { return !m.active || m.peer == nil })
	sinceHeard := int32(failureBeats)
	for _, m := range others {
		sinceHeard = min(sinceHeard, m.peer.beatsSinceHeard.Load())
	}
	// If this node hears no member and commits nothing, then it is the node that is cut off. It must not remove the
	// others, because its endEntry could be committed when the network is back.
	sinceCommit := epoch.beatsSinceCommit.Add(1)
	isolated := sinceHeard >= idleBeats && sinceCommit > idleBeats+2
	for _, m := range others {
		switch p := m.peer; {
		case p.beatsSinceHeard.Load() <= 1 && p.epoch.Load() >= m.epoch:
			p.beatsAbsent.Store(0)
		case !isolated && p.beatsAbsent.Add(1) >= failureBeats:
			n.removeMember(epoch, m, "it has not been heard from")
		}
	}
	switch {
	case sinceCommit >= commitTimeoutBeats:
		epoch.end(errors.New("the cluster's journal has taken nothing from this node for too long"))
	case sinceCommit >= failureBeats && sinceHeard >= failureBeats && (len(others) > 0 || n.hearsNoPeer()):
		epoch.end(errors.New("the node is cut off from the cluster"))
	case sinceCommit == idleBeats:
		n.store.Append(Barrier{})
	}
}

// hearsNoPeer reports whether this node knows other nodes, but has heard from none of them for failureBeats.
func (n *Node) hearsNoPeer() bool {
	all := n.peers.list()
	return len(all) > 0 && !slices.ContainsFunc(all, func(p *peer) bool { return p.beatsSinceHeard.Load() < failureBeats })
}

// unheardMember returns the name of an active member that this node does not hear, provided that this node does hear
// another member that is serving. Otherwise it returns "".
//
// This node must not join in that situation, because it and the unheard member would keep removing each other. If the
// unheard member has really failed, the serving member removes it, and this node can then join.
func (n *Node) unheardMember() (name string) {
	hearsServingMember := false
	for _, m := range *n.roster.Load() {
		switch {
		case !m.active || m.peer == nil:
		case m.peer.beatsSinceHeard.Load() >= idleBeats:
			name = m.name
		case m.peer.epoch.Load() >= m.epoch:
			hearsServingMember = true
		}
	}
	if !hearsServingMember {
		return ""
	}
	return name
}

// removeMember appends, in the background, an entry that ends another member's epoch. It does nothing if a removal of
// that member is already in progress.
func (n *Node) removeMember(epoch *memberEpoch, m rosterEntry, why string) {
	if m.peer.removing.Swap(true) {
		return
	}
	n.wg.Go(func() {
		defer m.peer.removing.Store(false)
		// The timeout is short, because the member may be back by the time that the log accepts entries again.
		ctx, cancel := n.withTimeout(epoch.ctx, 6)
		defer cancel()
		if n.append(ctx, n.endEntry(epoch, m.name, m.epoch)) {
			n.Logger.Warn("ended the membership of a node", "node", m.name, "cause", why)
			n.sleepBeats(epoch.ctx, 2) // let the entry be applied before another removal can start
		}
	})
}
