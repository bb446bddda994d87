package cluster

import (
	"iter"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// Host is the broker, as its node sees it. But for Relayed and Answer, the calls come one at a time, in the log's
// order, and only between Serve and Suspend.
type Host interface {
	// Serve begins a term. stamp is that of the last retained message.
	Serve(stamp uint64)
	// Suspend ends it. It returns once all connections are closed and all sessions and groups forgotten.
	Suspend()

	// Deliver hands over a message that has been committed. d lasts for the call.
	Deliver(d *Delivery)
	// Relayed hands over QoS 0 messages from another node. Each is for the part with the given queue,
	// or if that is 0, for all subscribers outside groups. Their bytes last for the call.
	Relayed(messages iter.Seq2[*store.Message, store.QueueID])

	// Acquired gives the node a client id, with what is stored for it, if anything.
	Acquired(clientID string, session *store.StoredSession, will *store.Will)
	// ReleaseRequested asks for the Release of an id that another node has claimed.
	ReleaseRequested(clientID string)

	// PartitionChanged tells of one of the node's parts that is new, or whose group has changed. EndPart tells that it is gone.
	PartitionChanged(Partition)
	PartitionEnded(store.QueueID)

	// HandleRequest answers another node's Ask.
	HandleRequest(question []byte) []byte
}

// Delivery is a message and those of its receivers at this node that the directory has chosen.
type Delivery struct {
	// Message is nil for entries that have been given back to a part, and must be read.
	Message  *store.Message
	ClientID string
	At       store.Time
	// Published is set if the subscribers that do not store the message are to get it as well.
	Published bool
	// RetainSeq is not 0 if the message has been retained.
	RetainSeq uint64
	// Stored has an element for each local queue that the message has joined.
	Stored []Stored
	// Denied has the local sessions that have not stored the message because of a Denial. Only ClientID and Queue are set.
	Denied []Stored
	// Partitions has the local parts that get the message at QoS 0.
	Partitions []store.QueueID
	// Tried has the parts that have passed it on.
	Tried []uint32
}

// Stored is a message's place in a queue. ClientID is empty for a part.
type Stored struct {
	ClientID string
	store.Target
}

// Partition is a node's share of a group.
type Partition struct {
	Queue  store.QueueID
	Filter string
	// Primary is set for the part that the node's own members take from. Any other is inherited, and only passed on.
	Primary bool
	// Position is where the queue stands.
	Position store.Position
	// Others are the other parts that have members online. Takers are those of them that are not stuck.
	Others, Accepting []store.QueueID
	// Offline counts the persistent members that are online nowhere.
	Offline int
	// MemberConnected says that a member has just come online, at any node.
	MemberConnected bool
}

func topicsOf(filter string) string {
	_, topics, _ := mqtt.SplitShared(filter)
	return topics
}
