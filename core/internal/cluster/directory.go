package cluster

import (
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// directory is the replicated state that a node keeps besides its store: the members, the owners of client ids, the
// persistent sessions' subscriptions, and the shared groups. The goroutine that applies the log owns it.
//
// Every node must reach the same state. So a change may depend only on the log and the store, and never on a clock, a
// setting, or the order in which a map is iterated.
type directory struct {
	replica *store.Replica
	// self is this node's name, and peer returns the peer for another node's name.
	self string
	peer func(name string) *peer
	position

	members []*member // in the order of their first join
	// mu lets other goroutines read the claims map, and each claim's owner and session. The applying goroutine holds mu
	// to change those.
	mu         sync.RWMutex
	claims     map[string]*claim
	sessions   map[store.QueueID]*Session
	groups     map[string]*Group
	partitions map[store.QueueID]*partition

	// stored finds the sessions and groups that receive a message from the log. relayed finds the other nodes and the
	// groups that receive a relayed message. Any goroutine may match topics in either index.
	stored  *topic.Index[subscription]
	relayed *topic.Index[relayInterest]

	weights weights
	// consumers counts the sessions of durable consumers.
	consumers atomic.Int32

	// matcher and targets are scratch space for one message.
	matcher Matcher
	targets []store.Target
	effects
}

// position says how far the log has been applied. It is stored with every entry that is applied.
type position struct {
	// logID identifies the log, so that a data folder cannot be used with another cluster's log.
	logID string
	// applied is the sequence number of the last applied entry. resume is the first entry to read after a restart. It
	// is applied+1, unless the earlier pieces of an incomplete batch must be read again.
	applied, resume uint64
	// joins counts the epochs that all members have begun; see firstQueue.
	joins uint64
	// lastPartition is the queue id that was given to the newest partition.
	lastPartition store.QueueID
}

// effects collects what this node must do because of the entry that is being applied. The node acts on the effects
// after the entry has been committed to the store.
type effects struct {
	// steps are in the order of the entry's records.
	steps []step
	// endedPartitions lists this node's partitions that the entry has deleted.
	endedPartitions []store.QueueID
	// touched lists the groups that the entry has changed.
	touched []*Group
	// granted lists the client ids that the host must acquire at once, because a connecting client waits for them.
	// releaseRequests lists this node's ids that another node has claimed. inherited lists the ids that this node owns
	// without having asked for them. The host acquires inherited ids a few at a time, so that list is kept from entry
	// to entry.
	granted, releaseRequests, inherited []string
	// membersChanged says that an epoch has begun or ended, or that a member's feature level has changed.
	membersChanged bool
	// relayChanged says that the entry declares an interest, or changes how many members of a group are online. The node
	// that wrote the entry waits until all members have applied it, so each of those sends a heartbeat at once.
	relayChanged bool
}

// step is one action after a commit. If committed is set, it is one of this node's own records, and the action is to
// call its Committed method. Otherwise the action is to pass delivery to the host.
type step struct {
	delivery  Delivery
	committed interface{ Committed() }
}

func newDirectory(replica *store.Replica, self string, peer func(string) *peer) *directory {
	return &directory{
		replica: replica, self: self, peer: peer, position: position{resume: 1},
		claims: map[string]*claim{}, sessions: map[store.QueueID]*Session{},
		groups: map[string]*Group{}, partitions: map[store.QueueID]*partition{},
		stored: topic.New[subscription](), relayed: topic.New[relayInterest](), matcher: NewMatcher(),
	}
}

// applyBatch applies the records of a member's batch. own says that the records are the very values that this node
// appended to its journal, not decoded copies, so their Committed methods must be called.
func (d *directory) applyBatch(from *member, records []store.Record, own bool) {
	for i, r := range records {
		d.apply(from, store.Unwrap(r), d.applied+uint64(i))
		if observer, ok := r.(interface{ Committed() }); ok && own {
			d.steps = append(d.steps, step{committed: observer})
		}
	}
}

// apply applies one record to the store and to the directory. turn varies from record to record, but is the same at
// every node. It spreads QoS 0 messages evenly over the partitions of a group.
func (d *directory) apply(from *member, record store.Record, turn uint64) {
	d.replica.Apply(record)
	switch r := record.(type) {
	case *Publish:
		d.applyPublish(r, turn)
	case Forward:
		d.applyForward(r)
	case Claim:
		d.applyClaim(from, r.ClientID)
	case Release:
		d.applyRelease(from, r.ClientID)
	case interest:
		d.setInterest(from, r.filter, r.wanted)
	case PartitionStatus:
		d.applyPartitionStatus(from, r)
	case DeletePartition:
		d.deletePartition(r.Queue)
	case levelNotice:
		d.setLevel(from, r.level)
	case store.Session:
		d.applySession(&r)
	case store.Subscribe:
		d.subscribe(&r)
		if !r.Remove && d.groups[r.Filter] != nil && len(d.groups[r.Filter].partitions) == 0 {
			d.newPartition(d.groups[r.Filter], from)
		}
	case store.Consumer:
		d.applyConsumer(&r)
	case *store.Requeue:
		d.updateBacklogBytes(r.Queue)
	case store.DeleteQueue:
		d.endSession(r.Queue)
	case *store.ReturnToGroup:
		d.applyReturn(r)
	case *store.Progress:
		d.updateBacklogBytes(r.Queue)
	case store.Will:
		if c := d.claims[r.ClientID]; c != nil {
			d.applyWill(c, &r)
		}
	}
}

// isLocal reports whether m is this node.
func (d *directory) isLocal(m *member) bool { return m.name == d.self }
