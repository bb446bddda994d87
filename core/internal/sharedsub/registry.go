// Package sharedsub implements shared subscriptions. The sessions that subscribe to one "$share/NAME/FILTER" are the
// members of a [Group], and each message goes to one member.
//
// Locks are taken in this order:
//
//	the broker's registry shard → Registry → the broker's retained lock → Group → client
package sharedsub

import (
	"slices"
	"sync"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/trace"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/plugins"
)

// Env is what the groups need of the broker.
type Env struct {
	Store    *store.Store
	Reads    *store.ReadPool
	Sessions *session.Env
	Hooks    *plugins.Chain // may be nil
	Reporter *incident.Reporter
	Traces   *trace.Hub
	Now      func() store.Time
	// AddToIndex makes the router find a new group under a topic filter, until remove is called.
	AddToIndex func(filter string, g *Group) (remove func())
	// NotifyDrop tells the plugins that the group with a filter has dropped a message.
	NotifyDrop func(filter string, why session.Drop, m *store.Message)
	// Partitioned is set in a cluster. There a Group is this node's partition of the group, and the cluster's
	// directory routes to it, so AddToIndex is not used.
	Partitioned bool
}

// Registry holds the groups of one broker. A group lasts as long as it has a member, or in a cluster a queue.
type Registry struct {
	env Env
	// generation is that of the hooks when the groups last reconsidered their messages. Only CheckPolicy uses it.
	generation uint64
	limited    limitedClients
	// awaitingVerdicts has the groups that wait for the verdict of an offline member; see offlineVerdictWait.
	awaitingVerdicts lockedSet[*Group]

	mu       sync.Mutex // guards the maps, and keeps a member from joining a group that is ending
	byFilter map[string]*Group
	byQueue  map[store.QueueID]*Group
}

// NewRegistry returns a registry without groups.
func NewRegistry(env Env) *Registry {
	return &Registry{env: env, byFilter: map[string]*Group{}, byQueue: map[store.QueueID]*Group{}}
}

// ByQueue returns the group that stores its messages in a queue, or nil.
func (r *Registry) ByQueue(queue store.QueueID) *Group {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.byQueue[queue]
}

// groupFor returns the group with a filter, which it creates if there is none.
func (r *Registry) groupFor(filter string) *Group {
	if g := r.byFilter[filter]; g != nil {
		return g
	}
	g := &Group{env: &r.env, limited: &r.limited, awaitingVerdicts: &r.awaitingVerdicts, filter: filter, members: map[*Member]struct{}{}}
	r.byFilter[filter] = g
	if r.env.Partitioned {
		g.partition = new(partition)
	} else {
		_, topics, _ := mqtt.SplitShared(filter)
		g.removeFromIndex = r.env.AddToIndex(topics, g)
	}
	return g
}

// Join makes a client a member, which is offline until Connected is called. filter includes "$share/NAME/". The
// client must not be locked.
func (r *Registry) Join(filter string, client *Client, options *routing.Options) *Member {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.groupFor(filter)
	g.Lock()
	defer g.Unlock()
	m := &Member{group: g, client: client, options: options, slot: -1}
	g.members[m] = struct{}{}
	g.rewind(m)
	if m.makesGroupStore() {
		g.persistent++
		r.startStoring(g)
	}
	return m
}

// startStoring gives a group a queue if it has none, and moves the messages that it has in memory there.
func (r *Registry) startStoring(g *Group) {
	if g.backlog.Queue == 0 {
		g.backlog = session.NewBacklog(r.env.Store.NewQueue(), store.Position{})
		r.byQueue[g.backlog.Queue] = g
		r.env.Store.Append(store.Group{Queue: g.backlog.Queue, Filter: g.filter})
	}
	now := r.env.Now()
	g.storeReturned(now)
	g.storeHeld(now)
	g.storeWaiting(now)
	g.hasStored.Store(true)
	g.storageQueue.Store(uint64(g.backlog.Queue)) // last, or a new message could be stored ahead of those
}

// Leave ends a membership. The client must not be locked.
func (r *Registry) Leave(m *Member) {
	m.Disconnected()
	r.removeMember(m)
	m.client.Mutex.Lock()
	defer m.client.Mutex.Unlock()
	m.client.waiting = slices.DeleteFunc(m.client.waiting, func(other *Member) bool { return other == m })
}

func (r *Registry) removeMember(m *Member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := m.group
	g.change(func() {
		if m.makesGroupStore() {
			g.persistent--
			if g.persistent == 0 {
				g.storageQueue.Store(0)
			}
		}
		delete(g.members, m)
		clear(m.cursors[:])
		g.memberChanged(m)
		if g.partition != nil && g.holding() {
			g.partition.memberLeftAt = r.env.Store.Last()
		}
		m.leaveIntake()
		// A partition with a queue lasts until the directory ends it.
		if len(g.members) == 0 && (g.partition == nil || g.partition.queue == 0) {
			r.endGroup(g)
		}
	})
}

func (r *Registry) endGroup(g *Group) {
	g.ended = true
	g.forgetStored()
	g.endHeld(atMostOnceLane)
	g.backlog.CancelSweep(r.env.Sessions.Sweeps, g)
	if r.byFilter[g.filter] == g {
		delete(r.byFilter, g.filter)
	}
	g.charge.Set(r.env.Sessions.Budget, 0)
	if r.env.Partitioned {
		return
	}
	g.removeFromIndex()
	if g.backlog.Queue != 0 {
		delete(r.byQueue, g.backlog.Queue)
		r.env.Store.Append(store.DeleteQueue{Queue: g.backlog.Queue})
	}
}

// Restore recreates a stored group when a single broker starts, before its members join.
func (r *Registry) Restore(stored store.Group, at store.Position) {
	g := r.groupFor(stored.Filter)
	g.backlog, g.stored = session.NewBacklog(stored.Queue, at), at.Entries
	r.byQueue[stored.Queue] = g
	g.account()
	g.backlog.ScheduleSweep(r.env.Sessions.Sweeps, g)
}

// FinishRestore ends the restored groups that no restored session has joined, since their members were clean sessions.
func (r *Registry) FinishRestore() {
	for _, g := range r.byFilter {
		if len(g.members) == 0 {
			r.endGroup(g)
		}
	}
}

// CheckPolicy offers the groups' waiting messages anew if the hooks have changed since the last call, or if a
// message waits for the verdict of an offline member. The broker calls it at every tick.
func (r *Registry) CheckPolicy() {
	for g := range r.awaitingVerdicts.takeAll() {
		g.change(func() {})
	}
	hooks := r.env.Hooks
	if hooks == nil || hooks.Generation() == r.generation {
		return
	}
	r.generation = hooks.Generation()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, g := range r.byFilter {
		g.change(func() {
			g.current[0].message, g.current[1].message = nil, nil
			for m := range g.members {
				g.rewind(m)
				g.memberChanged(m)
			}
		})
	}
}
