package routing

import (
	"bytes"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// search identifies a search of an index in one of its states.
type search[S, G any] struct {
	index   *topic.Index[Subscription[S, G]]
	changes uint64
	topic   []byte
}

// partBudget is the work that one part of a search may do. A part takes about 50 µs, and is enough for a topic that
// several hundred filters match.
const partBudget = 32 << 10

// LongSearch is a search that has needed more than one part.
type LongSearch[S, G any] struct {
	search topic.Search[Subscription[S, G]]
	index  *topic.Index[Subscription[S, G]]
	topic  string
}

// Continue does one more part of the search, and reports whether the search is done.
func (s *LongSearch[S, G]) Continue() (done bool) {
	s.search.Continue(s.topic, partBudget)
	return s.search.Done()
}

// Find looks up the subscriptions that match m's topic. It leaves the Recipients as they are. A series of messages with
// one topic needs only one search.
func (x *Matcher[S, G]) Find(index *topic.Index[Subscription[S, G]], m *store.Message) {
	if long := x.TryFind(index, m); long != nil {
		for done := false; !done; {
			done = long.Continue()
		}
		x.Adopt(long)
	}
}

// TryFind is Find for a caller that must not be held up. If one part of a search is not enough, TryFind finds nothing and
// returns the search. The caller continues that until it is done, passes it to Adopt, and then calls TryFind again.
func (x *Matcher[S, G]) TryFind(index *topic.Index[Subscription[S, G]], m *store.Message) (unfinished *LongSearch[S, G]) {
	last, changes := &x.searched, index.Changes()
	sameTopic := last.index == index && bytes.Equal(last.topic, m.Topic)
	x.repeated = sameTopic && last.changes == changes
	if x.repeated {
		return nil
	}
	if long := x.long; long != nil {
		x.long, x.sets = nil, nil // the sets belong to the search
		if sameTopic {
			if long.Continue() {
				x.Adopt(long)
				return nil
			}
			x.FindNone()
			return long
		}
	}
	first := topic.Search[Subscription[S, G]]{Sets: x.lastSets[:0]}
	first.Begin(index, borrow.String(m.Topic), partBudget)
	if !first.Done() {
		x.lastSets = nil
		x.FindNone()
		return &LongSearch[S, G]{first, index, string(m.Topic)}
	}
	last.index, last.changes, last.topic = index, changes, append(last.topic[:0], m.Topic...)
	x.sets, x.lastSets = first.Sets, x.sets
	return nil
}

// Adopt makes the result of a search that is done the result of the last Find.
func (x *Matcher[S, G]) Adopt(long *LongSearch[S, G]) {
	last := &x.searched
	last.index, last.changes, last.topic = long.index, long.search.Changes(), append(last.topic[:0], long.topic...)
	x.long, x.sets, x.lastSets = long, long.search.Sets, nil
}

// FindNone takes the place of Find for a caller that does not need the recipients of its next message.
func (x *Matcher[S, G]) FindNone() { x.sets, x.searched.index, x.repeated = x.sets[:0], nil, false }
