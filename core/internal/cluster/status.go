package cluster

import (
	"slices"
	"strings"
)

// Status is the cluster as one node sees it.
type Status struct {
	Node string
	// Leader is the server that leads the log, or empty if none is known.
	Leader string
	// Last is the newest entry that any node is known to have, and Bytes the size of the log.
	Last, Bytes uint64
	// Copies is empty while no leader is known.
	Copies []Copy
	// Members has every node that has ever joined, and this one.
	Members []MemberStatus
}

// MemberStatus is one node.
type MemberStatus struct {
	Name string
	// Active says that it is a member, and Heard that its heartbeats come.
	Active, Heard bool
	// Lag is how many entries it had yet to apply at its last heartbeat.
	Lag uint64
}

// Status reads only memory. The leader, the copies and the size are up to a second old.
func (n *Node) Status() Status {
	info, applied := n.log.Load(), n.progress.applied.Load()
	s := Status{Node: n.Name, Leader: info.Leader, Last: max(info.Last, applied), Bytes: info.Bytes, Copies: info.Copies}
	for _, p := range n.peers.list() {
		s.Last = max(s.Last, p.applied.Load())
	}
	s.Members = []MemberStatus{{Name: n.Name, Active: n.Ready() == nil, Heard: true, Lag: s.Last - applied}}
	for _, m := range *n.roster.Load() {
		if p := m.peer; p != nil {
			s.Members = append(s.Members, MemberStatus{m.name, m.active, p.unheard.Load() < idleBeats, s.Last - min(p.applied.Load(), s.Last)})
		}
	}
	slices.SortFunc(s.Members, func(a, b MemberStatus) int { return strings.Compare(a.Name, b.Name) })
	return s
}
