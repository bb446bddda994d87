package adminapi

// Cluster is a cluster as one of its nodes sees it.
type Cluster struct {
	Node string `json:"node"`
	// Leader is the NATS server that leads the journal: a node, unless existing servers are used. It is empty while none is known.
	Leader       string   `json:"leader"`
	JournalBytes int64    `json:"journal_bytes"`
	Members      []Member `json:"members"`
	// Copies is empty while no leader is known.
	Copies []JournalCopy `json:"copies"`
}

// JournalCopy is a NATS server that keeps the journal. A current one could stand in for another.
type JournalCopy struct {
	Server  string `json:"server"`
	Current bool   `json:"current"`
}

// The states of a node.
const (
	MemberServing = "serving"
	// MemberSilent is a member that is not heard, and is about to be away.
	MemberSilent = "silent"
	// MemberJoining is a node that is heard, and is not a member yet.
	MemberJoining = "joining"
	MemberAway    = "away"
)

// Member is a node that has ever joined.
type Member struct {
	Name  string `json:"name"`
	State string `json:"state"`
	// Lag is how many entries of the journal it had yet to apply at its last heartbeat.
	Lag int64 `json:"lag"`
}
