package broker

import (
	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/core/mqtt"
)

// clientSubscription is one of a client's subscriptions. An ordinary subscription is an entry of the topic index. A
// shared subscription is a member of a group instead, and the group has the entry in the index.
type clientSubscription struct {
	topic.Entry[routing.Subscription[client, sharedsub.Group]]
	member *sharedsub.Member // nil unless the subscription is shared
	filter string
	next   *clientSubscription // the next in subscriptionSet's list
}

// subscribe adds a subscription, or replaces the one with the same filter. changed is false if an identical
// subscription exists.
//
// For a shared subscription, the caller must not hold the client's mutex. For any other, the caller must hold it,
// unless no other goroutine can reach the client yet.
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
	case old != nil: // replacing a subscription must not interrupt the flow of messages [MQTT-3.8.4-4]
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
		cl.countSubscription(s.Filter, +1)
	}
	return old == nil, true
}

// unsubscribe removes a subscription. The caller must not hold the client's mutex.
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
	cl.countSubscription(sub.filter, -1)
}

// countSubscription counts a subscription that was added (+1) or removed (-1), and its weight.
func (cl *client) countSubscription(filter string, change int64) {
	cl.b.counters.subscriptions.Add(change)
	if !cl.inDirectory() {
		cl.b.quotas.subscriptions.local.Add(change * quota.Subscription(filter))
	}
}

// unsubscribeAll removes the subscriptions of a session that has ended. The caller must not hold the client's mutex.
//
// If there are many, a goroutine takes them out of the index, so that the event loop does not wait for that. The ended
// session ignores the messages that it is given meanwhile.
func (cl *client) unsubscribeAll() {
	b, many := cl.b, cl.subs.len() > filtersPerPart
	var indexed []*clientSubscription
	for sub := range cl.subs.all {
		if many && sub.member == nil {
			indexed = append(indexed, sub)
			b.replication.countInterest(sub.filter, -1)
		} else {
			cl.unsubscribe(sub)
		}
	}
	if len(indexed) > 0 {
		cl.mu.Lock()
		cl.subs = subscriptionSet{}
		cl.mu.Unlock()
		go cl.removeFromIndex(indexed)
	}
}

func (cl *client) removeFromIndex(subs []*clientSubscription) {
	for _, sub := range subs {
		cl.b.index.Remove(sub.filter, &sub.Entry)
		cl.countSubscription(sub.filter, -1)
	}
}

// subscriptionSet holds a client's subscriptions. Up to maxListed are kept in a linked list, because even a small map
// takes as much memory as the rest of the client. Beyond that, they all move to a map.
type subscriptionSet struct {
	first    *clientSubscription
	byFilter map[string]*clientSubscription
}

const maxListed = 8

func (s *subscriptionSet) get(filter string) *clientSubscription {
	if s.byFilter != nil {
		return s.byFilter[filter]
	}
	return *s.link(filter)
}

// link returns the address of the list pointer that points to filter's subscription. If the list has no such
// subscription, it returns the address of the nil pointer at the end.
func (s *subscriptionSet) link(filter string) **clientSubscription {
	link := &s.first
	for *link != nil && (*link).filter != filter {
		link = &(*link).next
	}
	return link
}

func (s *subscriptionSet) len() int {
	n := len(s.byFilter)
	for sub := s.first; sub != nil; sub = sub.next {
		n++
	}
	return n
}

// put adds a subscription, or replaces the one with its filter.
func (s *subscriptionSet) put(sub *clientSubscription) {
	s.remove(sub.filter)
	if s.byFilter == nil && s.len() < maxListed {
		s.first, sub.next = sub, s.first
		return
	}
	if s.byFilter == nil {
		s.byFilter = map[string]*clientSubscription{}
		for listed := s.first; listed != nil; listed, listed.next = listed.next, nil {
			s.byFilter[listed.filter] = listed
		}
		s.first = nil
	}
	s.byFilter[sub.filter] = sub
}

func (s *subscriptionSet) remove(filter string) {
	if link := s.link(filter); *link != nil {
		*link = (*link).next
	}
	delete(s.byFilter, filter)
}

// all yields every subscription. The caller may remove the subscription that it has just been given.
func (s *subscriptionSet) all(yield func(*clientSubscription) bool) {
	for sub := s.first; sub != nil; sub = sub.next {
		if !yield(sub) {
			return
		}
	}
	for _, sub := range s.byFilter {
		if !yield(sub) {
			return
		}
	}
}
