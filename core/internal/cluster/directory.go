package cluster

import (
	"sync"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// directory is the replicated state beside the store. The goroutine that applies the log owns it.
// Nothing but the log and the store may decide a change to it: no clock, setting or order of a map.
type directory struct {
	replica *store.Replica
	self    string
	peer    func(name string) *peer
	position

	members []*member // in the order of their first join
	// mu guards, for other goroutines' reading, claims with their owner and session.
	mu         sync.RWMutex
	claims     map[string]*claim
	sessions   map[store.QueueID]*Session
	groups     map[string]*Group
	partitions map[store.QueueID]*partition

	// stored finds the receivers of a message in the log, and relayed those of one that bypasses it.
	// Any goroutine may match in either.
	stored  *topic.Index[subscription]
	relayed *topic.Index[relayInterest]

	// matcher and targets are scratch space for one message.
	matcher Matcher
	targets []store.Target
	effects
}

// position is how far the log has been applied.
type position struct {
	// log is the log's identity.
	log string
	// applied is the last entry, and resume the first that a restart must read again.
	applied, resume uint64
	joins           uint64
	lastPartition   store.QueueID
}

// effects is what the entry at hand means for this node, to be acted on after its commit.
type effects struct {
	// steps are in the log's order: deliveries, and calls for the node's own records.
	steps           []step
	endedPartitions []store.QueueID
	touched         []*Group
	// granted are ids that a client waits for, and inherited those that can be adopted at leisure. The
	// latter is kept from entry to entry.
	granted, releaseRequests, inherited []string
	// newMembers says that a term has begun or ended. confirm asks the node to tell the others that it has come this far.
	newMembers, confirm bool
}

type step struct {
	delivery  Delivery
	committed interface{ Committed() }
}

func newDirectory(replica *store.Replica, self string, peer func(string) *peer) *directory {
	return &directory{
		replica: replica, self: self, peer: peer, position: position{resume: 1},
		claims: map[string]*claim{}, sessions: map[store.QueueID]*Session{}, groups: map[string]*Group{}, partitions: map[store.QueueID]*partition{},
		stored: topic.New[subscription](), relayed: topic.New[relayInterest](), matcher: NewMatcher(),
	}
}

// applyBatch applies the records of a member's batch. own says that they are this node's, as it has appended them.
func (d *directory) applyBatch(from *member, records []store.Record, own bool) {
	for _, r := range records {
		if _, reads := store.Unwrap(r).(*store.Return); reads {
			d.replica.PrepareForReads()
		}
	}
	for i, r := range records {
		d.apply(from, store.Unwrap(r), d.applied+uint64(i))
		if observer, ok := r.(interface{ Committed() }); ok && own {
			d.steps = append(d.steps, step{committed: observer})
		}
	}
}

// apply is given a number that varies from record to record, for choices that should be even.
func (d *directory) apply(from *member, record store.Record, turn uint64) {
	d.replica.Apply(record)
	switch r := record.(type) {
	case *Publish:
		d.publish(r, turn)
	case Forward:
		d.forward(r)
	case Claim:
		d.claim(from, r.ClientID)
	case Release:
		d.release(from, r.ClientID)
	case interest:
		d.setInterest(from, r.filter, r.wanted)
	case PartitionStatus:
		d.applyPartitionStatus(from, r)
	case DeletePartition:
		d.deletePartition(r.Queue)
	case levelNotice:
		d.setLevel(from, r.level)
	case store.Session:
		d.saveSession(&r)
	case store.Subscribe:
		d.subscribe(&r)
		if !r.Remove && d.groups[r.Filter] != nil && len(d.groups[r.Filter].partitions) == 0 {
			d.newPartition(d.groups[r.Filter], from)
		}
	case store.DeleteQueue:
		d.endSession(r.Queue)
	case *store.Return:
		d.returned(r)
	case *store.Progress:
		d.updateBacklogBytes(r.Queue)
	case store.Will:
		if c := d.claims[r.ClientID]; c != nil {
			c.will = r.Message != nil
		}
	}
}

func (d *directory) local(m *member) bool { return m.name == d.self }
