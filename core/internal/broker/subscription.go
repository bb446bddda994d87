package broker

import (
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/core/mqtt"
)

// clientSubscription is one of a client's subscriptions. A shared one is in a group, not in the index.
type clientSubscription struct {
	topic.Entry[routing.Subscription[client, sharedsub.Group]]
	member *sharedsub.Member
	filter string
	next   *clientSubscription // in its client's list
}

// subscribe adds or replaces a subscription, and reports what that changed. For a shared one
// the client must not be locked; for any other it must be, once it can be seen.
func (cl *client) subscribe(s store.Subscription) (added, changed bool) {
	value := subscription{Session: cl, Options: routing.OptionsOf(&s)}
	old := cl.subs.get(s.Filter)
	if old != nil && old.Value == value {
		return false, false
	}
	sub := &clientSubscription{filter: s.Filter}
	sub.Value = value
	switch _, _, shared := mqtt.SplitShared(s.Filter); {
	case shared && old != nil:
		sub.member = old.member
		sub.member.SetOptions(&sub.Value.Options)
	case shared:
		sub.member = cl.b.groups.Join(s.Filter, &cl.ensureExtra().shared, &sub.Value.Options)
	case old != nil: // the flow must not be interrupted [MQTT-3.8.4-4]
		cl.b.index.Replace(s.Filter, &old.Entry, &sub.Entry)
	default:
		cl.b.index.Add(s.Filter, &sub.Entry)
		cl.b.replication.countInterest(s.Filter, +1)
	}
	if sub.member != nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
	}
	cl.subs.put(sub)
	if old == nil {
		cl.b.counters.subscriptions.Add(1)
	}
	return old == nil, true
}

// unsubscribe removes a subscription. The client must not be locked.
func (cl *client) unsubscribe(sub *clientSubscription) {
	if sub.member != nil {
		cl.b.groups.Leave(sub.member)
	} else {
		cl.b.index.Remove(sub.filter, &sub.Entry)
		cl.b.replication.countInterest(sub.filter, -1)
	}
	cl.mu.Lock()
	cl.subs.remove(sub.filter)
	cl.mu.Unlock()
	cl.b.counters.subscriptions.Add(-1)
}
