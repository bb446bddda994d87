package broker

// subscriptions holds a client's subscriptions: a few in a list, and more in a map, which alone
// would take as much memory as the client.
type subscriptions struct {
	first    *subscribed
	byFilter map[string]*subscribed
}

const maxListed = 8

func (s *subscriptions) get(filter string) *subscribed {
	if s.byFilter != nil {
		return s.byFilter[filter]
	}
	return *s.link(filter)
}

// link returns what points at filter's place in the list, or at its end.
func (s *subscriptions) link(filter string) **subscribed {
	link := &s.first
	for *link != nil && (*link).filter != filter {
		link = &(*link).next
	}
	return link
}

func (s *subscriptions) len() int {
	n := len(s.byFilter)
	for sub := s.first; sub != nil; sub = sub.next {
		n++
	}
	return n
}

// put adds a subscription, or replaces the one with its filter.
func (s *subscriptions) put(sub *subscribed) {
	if s.remove(sub.filter); s.byFilter == nil && s.len() < maxListed {
		s.first, sub.next = sub, s.first
		return
	}
	if s.byFilter == nil {
		s.byFilter = map[string]*subscribed{}
		for listed := s.first; listed != nil; listed, listed.next = listed.next, nil {
			s.byFilter[listed.filter] = listed
		}
		s.first = nil
	}
	s.byFilter[sub.filter] = sub
}

func (s *subscriptions) remove(filter string) {
	if link := s.link(filter); *link != nil {
		*link = (*link).next
	}
	delete(s.byFilter, filter)
}

// all allows the removal of the subscription at hand.
func (s *subscriptions) all(yield func(*subscribed) bool) {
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
