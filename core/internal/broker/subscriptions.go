package broker

// subscriptionSet holds a client's subscriptions: a few in a list, and more in a map, which alone
// would take as much memory as the client.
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

// link returns what points at filter's place in the list, or at its end.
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

// all allows the removal of the subscription at hand.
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
