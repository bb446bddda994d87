package topic

import (
	"math"
	"slices"
	"strings"
)

// Search finds the filters in an Index that match one topic. It can be done in parts, since a topic of n levels may have
// to be compared with 2ⁿ filters. The index may change between two parts, as it may during one.
//
// A Search finds every filter that is in the index from its beginning to its end.
type Search[T any] struct {
	// Sets has the set of values of each filter that has been found.
	Sets []*Set[T]

	index *Index[T]
	// began is the index's number of changes when the search began. The search skips the nodes that have had no addition
	// after the change since.
	began, since uint64
	// pending has the nodes that are still to be visited, and budget is the work that the current part may still do.
	pending []visit[T]
	budget  int
	// found has the same sets as Sets once the search goes over a branch for the second time. Until then it is nil.
	found map[*Set[T]]bool
}

// visit is a node that a search has reached. The rest of the node's path, from the offset inPath, is still to be compared
// with the topic from the offset inTopic.
type visit[T any] struct {
	node            *node[T]
	inPath, inTopic int
}

// The unit of a search's work is the comparison of one byte. nodeWork is the work of getting to a node.
const nodeWork = 32

// Match appends to dst the set of values of each filter that matches topic. It keeps no reference to topic.
func (x *Index[T]) Match(dst []*Set[T], topic string) []*Set[T] {
	s := Search[T]{Sets: dst}
	s.Begin(x, topic, math.MaxInt)
	return s.Sets
}

// Begin starts a new Search, which appends to s.Sets. It stops early once it has done as much work as the budget allows. s keeps
// no reference to topic.
func (s *Search[T]) Begin(x *Index[T], topic string, budget int) {
	s.index, s.began, s.budget = x, x.Changes(), budget
	s.enterRoot(topic)
}

// Done reports whether the search has ended.
func (s *Search[T]) Done() bool { return len(s.pending) == 0 }

// Changes returns the index's number of changes at the time for which the result of the search is complete.
func (s *Search[T]) Changes() uint64 { return s.began }

// Continue does the next part of a search, or brings a search that is done up to date. topic must be the same as for Begin.
// If the search is done afterwards, it has also found the filters that were added between Begin and this call.
func (s *Search[T]) Continue(topic string, budget int) {
	for s.budget = budget; s.budget > 0 && !s.Done(); {
		next := s.pending[len(s.pending)-1]
		s.pending = slices.Delete(s.pending, len(s.pending)-1, len(s.pending))
		s.visit(next, topic)
	}
	if changes := s.index.Changes(); s.Done() && changes != s.began {
		// Search again, but only the branches that have grown.
		if s.found == nil {
			s.found = make(map[*Set[T]]bool, len(s.Sets))
			for _, set := range s.Sets {
				s.found[set] = true
			}
		}
		s.since, s.began = s.began, changes
		s.enterRoot(topic)
	}
}

func (s *Search[T]) enterRoot(topic string) {
	if set, ok := s.index.exact.Load(topic); ok {
		s.collect(set)
	}
	if root := &s.index.root; root.addedAt.Load() > s.since {
		s.enter(root, 0, topic, 0, !strings.HasPrefix(topic, "$")) // [MQTT-4.7.2-1]
	}
}

// enter goes on from a node whose path has matched the levels of the topic before the offset inTopic. The next level of the
// node's children begins at the offset inPath.
func (s *Search[T]) enter(n *node[T], inPath int, topic string, inTopic int, wildcards bool) {
	if wildcards {
		s.collect(&n.below)
	}
	plus, named := n.plus.Load(), n.named.Load()
	if plus == nil && named == nil {
		return
	}
	level := levelAt(topic, inTopic)
	if plus != nil && wildcards {
		s.visit(visit[T]{plus, inPath + 1, inTopic + len(level)}, topic)
	}
	if child := named.get(level); child != nil {
		s.visit(visit[T]{child, inPath + len(level), inTopic + len(level)}, topic)
	}
}

func (s *Search[T]) visit(v visit[T], topic string) {
	n := v.node
	if n.addedAt.Load() <= s.since {
		return
	}
	if s.budget <= 0 {
		s.pending = append(s.pending, v)
		return
	}
	end, matches := matchLevels(n.path[v.inPath:], topic, v.inTopic)
	s.budget -= nodeWork + end - v.inTopic
	switch {
	case !matches:
	case end == len(topic):
		s.collect(&n.here)
		s.collect(&n.below) // "a/#" also matches "a"
	default:
		s.enter(n, len(n.path)+1, topic, end+1, true)
	}
}

// matchLevels compares a part of a path with the topic from the offset at on. It returns the offset at which it stopped. If
// they match, that is the end of a level.
func matchLevels(path, topic string, at int) (end int, matches bool) {
	for i := range len(path) {
		switch {
		case path[i] == '+':
			for at < len(topic) && topic[at] != '/' {
				at++
			}
		case at < len(topic) && topic[at] == path[i]:
			at++
		default:
			return at, false
		}
	}
	return at, at == len(topic) || topic[at] == '/'
}

func (s *Search[T]) collect(set *Set[T]) {
	if set.empty() {
		return
	}
	if s.found != nil {
		if s.found[set] {
			return
		}
		s.found[set] = true
	}
	s.Sets = append(s.Sets, set)
}
