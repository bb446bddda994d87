package cluster

import (
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/core/mqtt"
)

// Session is the state that every node keeps about a persistent session. Any goroutine may call its methods.
type Session struct {
	queue    store.QueueID
	clientID string
	claim    *claim
	// subs has the session's entries in the directory's index, by filter. The entry of a shared subscription is nil,
	// because the index has the group instead of its members.
	subs     map[string]*topic.Entry[routing.Subscription[Session, Group]]
	bytes    atomic.Int64
	identity atomic.Pointer[Identity]
	consumer atomic.Pointer[store.ConsumerSettings]
	// weight is the estimate of package quota for the session and its will, and willWeight is the will's part of that.
	weight     atomic.Int64
	willWeight int64
}

// Queue returns the session's queue.
func (s *Session) Queue() store.QueueID { return s.queue }

// BacklogBytes returns the size of the session's stored messages.
func (s *Session) BacklogBytes() int64 { return s.bytes.Load() }

// Identity returns the identity that the session's client had at its last login.
func (s *Session) Identity() *Identity { return s.identity.Load() }

// Consumer returns the settings of a durable consumer, or nil if the session is a client's.
func (s *Session) Consumer() *store.ConsumerSettings { return s.consumer.Load() }

// HasConsumers reports whether the cluster has any durable consumer.
func (n *Node) HasConsumers() bool { return n.directory.Load().consumers.Load() > 0 }

func (d *directory) applyConsumer(r *store.Consumer) {
	if s := d.sessions[r.Queue]; s != nil && s.consumer.Swap(new(r.ConsumerSettings)) == nil {
		d.consumers.Add(1)
	}
}

// applySession adds a session to the directory, or updates its identity. It ignores a client id that has no owner.
func (d *directory) applySession(r *store.Session) {
	c := d.claims[r.ClientID]
	if c == nil {
		return
	}
	s := d.sessions[r.Queue]
	if s == nil {
		s = &Session{queue: r.Queue, clientID: r.ClientID, claim: c}
		d.sessions[r.Queue] = s
	}
	s.identity.Store(s.Identity().update(r))
	d.weighSession(s, r)
	d.mu.Lock()
	c.session = s
	d.mu.Unlock()
}

// endSession removes a session and its subscriptions. It does nothing if the queue is not a session's.
func (d *directory) endSession(queue store.QueueID) {
	s := d.sessions[queue]
	if s == nil {
		return
	}
	for filter := range s.subs {
		d.unsubscribe(s, filter)
	}
	delete(d.sessions, queue)
	if s.Consumer() != nil {
		d.consumers.Add(-1)
	}
	d.setWeight(s, 0, 0)
	d.mu.Lock()
	if s.claim.session == s {
		s.claim.session = nil
	}
	d.mu.Unlock()
}

// subscribe adds, replaces or removes a subscription of a persistent session.
func (d *directory) subscribe(r *store.Subscribe) {
	s := d.sessions[r.Queue]
	if s == nil {
		return
	}
	d.unsubscribe(s, r.Filter)
	if r.Remove {
		return
	}
	var e *topic.Entry[subscription]
	if _, _, shared := mqtt.SplitShared(r.Filter); shared {
		d.touchGroup(r.Filter).persistentMembers++
	} else {
		e = &topic.Entry[subscription]{Value: subscription{Session: s, Options: routing.OptionsOf(&r.Subscription)}}
		d.stored.Add(r.Filter, e)
	}
	if s.subs == nil {
		s.subs = map[string]*topic.Entry[subscription]{}
	}
	s.subs[r.Filter] = e
	d.weights.subscriptions.Add(quota.Replicated(quota.Subscription(r.Filter)))
}

func (d *directory) unsubscribe(s *Session, filter string) {
	switch e, subscribed := s.subs[filter]; {
	case !subscribed:
		return
	case e == nil:
		d.touchGroup(filter).persistentMembers--
	default:
		d.stored.Remove(filter, e)
	}
	delete(s.subs, filter)
	d.weights.subscriptions.Add(-quota.Replicated(quota.Subscription(filter)))
}

// updateBacklogBytes copies the size of a queue's backlog from the store to the queue's session or group, where other
// goroutines can read it.
func (d *directory) updateBacklogBytes(queue store.QueueID) {
	pos, _ := d.replica.Position(queue)
	if s := d.sessions[queue]; s != nil {
		s.bytes.Store(pos.Bytes)
	} else if p := d.partitions[queue]; p != nil {
		p.group.bytes.Add(pos.Bytes - p.bytes)
		p.bytes = pos.Bytes
	}
}
