package adminapi

// Cluster is a cluster as one of its nodes sees it.
type Cluster struct {
	Node string `json:"node"`
	// Leader is the NATS server that leads the journal. It is one of the nodes, unless the cluster
	// uses external NATS servers. It is empty while no leader is known.
	Leader       string   `json:"leader"`
	JournalBytes int64    `json:"journal_bytes"`
	Members      []Member `json:"members"`
	// Copies is empty while no leader is known.
	Copies []JournalCopy `json:"copies"`
	// FeatureLevel is the least FeatureLevel of the Members. The cluster uses only the features of that level.
	FeatureLevel int `json:"feature_level"`
}

// JournalCopy is a NATS server that stores a copy of the journal. If the copy is Current, the
// server can take over when another server fails.
type JournalCopy struct {
	Server  string `json:"server"`
	Current bool   `json:"current"`
}

// The states of a node.
const (
	MemberServing = "serving"
	// MemberSilent is a member whose heartbeats are missing. Unless they resume, it soon becomes MemberAway.
	MemberSilent = "silent"
	// MemberJoining is a node that sends heartbeats, but is not a member yet.
	MemberJoining = "joining"
	MemberAway    = "away"
)

// Member is a node that has joined the cluster at any time.
type Member struct {
	Name  string `json:"name"`
	State string `json:"state"`
	// Lag is how many entries of the journal the node had yet to apply at its last heartbeat.
	Lag int64 `json:"lag"`
	// FeatureLevel says which kinds of journal record the node's release can apply.
	FeatureLevel int `json:"feature_level"`
}
