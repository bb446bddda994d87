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
	// Last is the sequence number of the newest entry that any node is known to have. Bytes is the size of the log.
	Last, Bytes uint64
	// Copies lists the servers' copies of the log. It is empty while no leader is known.
	Copies []Copy
	// Level is the least feature level of all Members.
	Level Level
	// Members has every node that has ever joined, and this one.
	Members []MemberStatus
}

// MemberStatus is the state of one node in a Status.
type MemberStatus struct {
	Name string
	// Active says that the node is currently a member, and Heard that its heartbeats are arriving.
	Active, Heard bool
	// Lag is how many entries the node still had to apply at its last heartbeat.
	Lag uint64
	// Level is the feature level that the node has last announced.
	Level Level
}

// Status returns this node's view of the cluster, without any I/O. Leader, Copies and Bytes are refreshed every four
// heartbeat intervals, which is once a second by default.
func (n *Node) Status() Status {
	info, applied := n.logInfo.Load(), n.progress.applied.Load()
	s := Status{Node: n.Name, Leader: info.Leader, Last: max(info.Last, applied), Bytes: info.Bytes, Copies: info.Copies}
	for _, p := range n.peers.list() {
		s.Last = max(s.Last, p.applied.Load())
	}
	s.Members = []MemberStatus{{Name: n.Name, Active: n.Ready() == nil, Heard: true, Lag: s.Last - applied}}
	for _, m := range *n.roster.Load() {
		if p := m.peer; p != nil {
			s.Members = append(s.Members, MemberStatus{
				Name: m.name, Active: m.active, Heard: p.beatsSinceHeard.Load() < idleBeats,
				Lag: s.Last - min(p.applied.Load(), s.Last),
			})
		}
	}
	levels := n.levels.Load()
	s.Level = levels.cluster
	for i := range s.Members {
		s.Members[i].Level = levels.byMember[s.Members[i].Name]
	}
	slices.SortFunc(s.Members, func(a, b MemberStatus) int { return strings.Compare(a.Name, b.Name) })
	return s
}
