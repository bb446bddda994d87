package cluster

import (
	"errors"
	"slices"
	"time"
)

// heartbeatLoop sends the heartbeats, and acts on those that do not come.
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
		if t := n.epoch.Load(); t != nil {
			n.checkMembers(t)
		}
		for _, p := range n.peers.list() {
			p.unheard.Store(min(p.unheard.Load()+1, failureBeats))
			p.out.onHeartbeat()
		}
	}
}

func (n *Node) checkMembers(t *memberEpoch) {
	others := slices.DeleteFunc(slices.Clone(*n.roster.Load()), func(m rosterEntry) bool { return !m.active || m.peer == nil })
	lastHeard := int32(failureBeats)
	for _, m := range others {
		lastHeard = min(lastHeard, m.peer.unheard.Load())
	}
	// A node that hears nobody, and commits nothing, is itself the one that is cut off. It blames no other, since that
	// entry could be committed once it is back.
	quiet := t.beatsSinceCommit.Add(1)
	alone := lastHeard >= idleBeats && quiet > idleBeats+2
	for _, m := range others {
		switch p := m.peer; {
		case p.unheard.Load() <= 1 && p.epoch.Load() >= m.epoch:
			p.absent.Store(0)
		case !alone && p.absent.Add(1) >= failureBeats:
			n.evictMember(t, m, "it has not been heard from")
		}
	}
	switch {
	case quiet >= commitTimeoutBeats:
		t.end(errors.New("the cluster's journal has taken nothing from this node for too long"))
	case quiet >= failureBeats && lastHeard >= failureBeats && (len(others) > 0 || n.hearsNoPeer()):
		t.end(errors.New("the node is cut off from the cluster"))
	case quiet == idleBeats:
		n.store.Append(Barrier{})
	}
}

// hearsNoPeer reports whether the node has had others, and hears none of them.
func (n *Node) hearsNoPeer() bool {
	all := n.peers.list()
	return len(all) > 0 && !slices.ContainsFunc(all, func(p *peer) bool { return p.unheard.Load() < failureBeats })
}

// unheardMember returns a member that this node does not hear, though it hears one that is serving. Were it to
// join, it and that member would end each other's terms by turns. If the member has failed, the other ends its term.
func (n *Node) unheardMember() (name string) {
	served := false
	for _, m := range *n.roster.Load() {
		switch {
		case !m.active || m.peer == nil:
		case m.peer.unheard.Load() >= idleBeats:
			name = m.name
		case m.peer.epoch.Load() >= m.epoch:
			served = true
		}
	}
	if !served {
		return ""
	}
	return name
}

// evictMember sets out to end another member's term, unless that is under way.
func (n *Node) evictMember(t *memberEpoch, m rosterEntry, why string) {
	if m.peer.evicting.Swap(true) {
		return
	}
	n.wg.Go(func() {
		defer m.peer.evicting.Store(false)
		// Briefly, since the member may be back by the time that the log takes entries again.
		ctx, cancel := n.withTimeout(t.ctx, 6)
		defer cancel()
		if n.append(ctx, n.endEntry(t, m.name, m.epoch)) {
			n.Logger.Warn("ended the membership of a node", "node", m.name, "cause", why)
			n.sleep(t.ctx, 2) // for the entry to be applied
		}
	})
}
