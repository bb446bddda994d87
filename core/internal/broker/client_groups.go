package broker

import (
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/sdk/go/hook"
)

// This file connects clients to package sharedsub.

func (b *Broker) newGroupRegistry(partitioned bool) *sharedsub.Registry {
	return sharedsub.NewRegistry(sharedsub.Env{
		Store: b.store, Reads: b.reads, Sessions: &b.env, Hooks: b.hooks, Reporter: b.reporter, Traces: b.traces,
		Now:        func() store.Time { return b.now().wall },
		AddToIndex: b.addGroupToIndex, NotifyDrop: b.emitGroupDropEvent, Partitioned: partitioned,
	})
}

func (b *Broker) addGroupToIndex(filter string, g *sharedsub.Group) (remove func()) {
	entry := &topic.Entry[subscription]{Value: routing.ForGroup[client](g)}
	b.index.Add(filter, entry)
	return func() { b.index.Remove(filter, entry) }
}

// shared returns the client's state in package sharedsub. It may return nil for a client that has never used a shared
// subscription.
func (cl *client) shared() *sharedsub.Client {
	if extra := cl.extra.Load(); extra != nil {
		return &extra.shared
	}
	return nil
}

// memberships yields the client's membership of each of its groups.
func (cl *client) memberships(yield func(*sharedsub.Member) bool) {
	for sub := range cl.subs.all {
		if sub.member != nil && !yield(sub.member) {
			return
		}
	}
}

// disconnectFromGroups stops the client's groups from dispatching to it. unacked has the messages that a clean session
// has not acknowledged, which go back to their groups. The caller must not hold the client's mutex.
func (cl *client) disconnectFromGroups(unacked []*session.SharedDelivery) {
	cl.mu.Lock()
	cl.shared().TakeWaiting()
	cl.mu.Unlock()
	for m := range cl.memberships {
		m.Disconnected()
	}
	for _, d := range unacked {
		d.From.Requeue(d)
	}
}

// trackGroupInflight tells the groups that this offline session has some of their messages in flight, so that they can
// take the messages back for another member. It needs the shard's lock.
func (cl *client) trackGroupInflight(inflight store.Inflight) {
	if len(inflight.Groups) > 0 {
		cl.b.groups.TrackInflight(&cl.ensureExtra().shared, inflight.Groups)
	}
}

// HookProfile implements sharedsub.ClientHost.
func (cl *client) HookProfile() *hook.Client { return cl.hookProfile.Load() }

// RequeueRecord implements session.Host.
func (cl *client) RequeueRecord(m *store.Message, group store.QueueID) store.Record {
	return cl.b.groups.RequeueRecord(m, group)
}
