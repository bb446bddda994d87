package broker

import (
	"fmt"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/internal/store"
)

// The files quota*.go apply the limits on what all clients together make the broker keep: Limits.SessionBudget,
// SubscriptionBudget and MaxRetained. A limit only refuses additions. Restoring from the store and applying a cluster's
// log never look at it, so the broker loses nothing if a limit is lowered.

// quotas has the usage of those limits.
type quotas struct {
	sessions, subscriptions memoryInUse
	// packetIDs is the weight of the sessions' blocks of packet ids.
	packetIDs atomic.Int64
	// clients counts the clients in the registry, including those that have only a will left.
	clients atomic.Int64
	// newRetained counts the uncommitted retained messages that may be for new topics.
	newRetained quota.Pending
}

// memoryInUse is the memory in use for sessions, or for subscriptions.
type memoryInUse struct {
	// local is the weight that this broker counts itself. In a cluster, the directory counts the persistent sessions
	// instead, and uncommitted has the weight that is on its way there.
	local       atomic.Int64
	uncommitted quota.Pending
}

// inDirectory reports whether a cluster's directory counts the weight of the client's session and subscriptions.
func (cl *client) inDirectory() bool { return cl.queue != 0 && cl.b.node != nil }

// sessionsWeight returns the part of Limits.SessionBudget that is in use.
func (b *Broker) sessionsWeight() int64 {
	weight := b.quotas.sessions.local.Load() + b.quotas.packetIDs.Load()
	if b.node != nil {
		weight += b.quotas.sessions.uncommitted.Sum(b.store.Durable())
		replicated, _ := b.node.Weights()
		weight += replicated
	}
	return weight
}

// subscriptionsWeight returns the part of Limits.SubscriptionBudget that is in use.
func (b *Broker) subscriptionsWeight() int64 {
	weight := b.quotas.subscriptions.local.Load()
	if b.node != nil {
		weight += b.quotas.subscriptions.uncommitted.Sum(b.store.Durable())
		_, replicated := b.node.Weights()
		weight += replicated
	}
	return weight
}

// addUncommitted counts a persistent session's weight until the directory does, which is once lsn is durable.
func (u *memoryInUse) addUncommitted(lsn store.LSN, weight int64) {
	if weight > 0 {
		u.uncommitted.Add(lsn, quota.Replicated(weight))
	}
}

func explainBudget(what, setting string, limit int64) string {
	return fmt.Sprintf("the broker's %s have used their %d bytes of memory; raise %s", what, limit, setting)
}

// Usage is how much of one limit is in use.
type Usage struct {
	// Setting is the limit's key in the config file.
	Setting string
	// Limit is 0 if there is no limit.
	Used, Limit int64
}

// Usage returns the usage of each limit that all clients share.
func (b *Broker) Usage() []Usage {
	return []Usage{
		{"session_budget", b.sessionsWeight(), b.limits.SessionBudget},
		{"subscription_budget", b.subscriptionsWeight(), b.limits.SubscriptionBudget},
		{"max_retained", b.store.Retained(), b.limits.MaxRetained},
		{"max_connections", b.counters.online.Load(), int64(b.limits.MaxConnections)},
		{"output_budget", b.env.Budget.Used(), b.limits.OutputBudget},
		{"input_budget", b.input.Used(), b.input.Limit},
	}
}
