package cluster

import (
	"iter"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// Host is the interface through which a Node calls its broker. Relayed and HandleRequest may be called at any time. The
// other methods are called one at a time, in the order of the log, and only from Serve until Suspend.
type Host interface {
	// Serve tells the broker that an epoch has begun, so it may accept clients. retainSeq is the RetainSeq of the last
	// retained message.
	Serve(retainSeq uint64)
	// Suspend tells the broker that the epoch has ended. It returns once the broker has closed all connections, and has
	// dropped all sessions and groups from memory.
	Suspend()

	// Deliver passes on a message that has been committed. d is valid only during the call.
	Deliver(d *Delivery)
	// Relayed passes on QoS 0 messages from another node. Each message comes with the queue of the partition that it is
	// for, or with 0 if it is for all subscribers outside groups. The messages are valid only during the call.
	Relayed(messages iter.Seq2[*store.Message, store.QueueID])

	// Acquired tells the broker that this node now owns a client id. session and will are nil if none is stored.
	Acquired(clientID string, session *store.StoredSession, will *store.Will)
	// ReleaseRequested asks the broker to append a Release for a client id, because another node has claimed the id.
	ReleaseRequested(clientID string)

	// PartitionChanged describes one of this node's partitions, when the partition is new or its group has changed.
	PartitionChanged(Partition)
	// PartitionEnded says that one of this node's partitions has been deleted.
	PartitionEnded(store.QueueID)

	// HandleRequest returns the answer to a request that another node has sent with Node.Request.
	HandleRequest(request []byte) []byte
}

// Delivery is a committed message, with the receivers at this node that the directory has chosen for it.
type Delivery struct {
	// Message is nil if Stored lists entries that a session has returned to a partition. The host must then read their
	// messages from the store.
	Message *store.Message
	// ExpiresFrom is the first expiry among returned entries, or 0.
	ExpiresFrom store.Time
	// ClientID is the publisher's client id, and At is when the message was published.
	ClientID string
	At       store.Time
	// Published is set for a newly published message, as opposed to one that was forwarded or returned. The host must
	// also deliver a new message to the subscribers that do not store it.
	Published bool
	// RetainSeq is not 0 if the message has been retained.
	RetainSeq uint64
	// Stored has an element for each of this node's queues in which the message has been stored.
	Stored []Stored
	// Denied lists this node's sessions that have not stored the message because of a Denial. Only ClientID and Queue
	// are set.
	Denied []Stored
	// Partitions lists this node's partitions that get the message at QoS 0.
	Partitions []store.QueueID
	// Tried lists the partitions that could not deliver a forwarded QoS 0 message.
	Tried []uint32
}

// Stored says where a message has been stored. ClientID is empty if the queue is a partition's and not a session's.
type Stored struct {
	ClientID string
	store.Target
}

// Partition describes one of a shared group's queues to the node that owns it.
type Partition struct {
	Queue  store.QueueID
	Filter string
	// Primary is set for the partition from which the node's own members receive. Any other partition was inherited
	// from a node that left, and its messages are only forwarded.
	Primary bool
	// Position is the current position of the partition's queue.
	Position store.Position
	// Others lists the group's other partitions that have online members. Accepting lists which of those are not
	// stalled.
	Others, Accepting []store.QueueID
	// Offline counts the group's members that have a persistent session and are not connected to any node.
	Offline int
	// MemberConnected says that a member has just come online, at any node.
	MemberConnected bool
}

// topicsOf returns a shared subscription's topic filter without the "$share/GROUP/" prefix.
func topicsOf(filter string) string {
	_, topics, _ := mqtt.SplitShared(filter)
	return topics
}
