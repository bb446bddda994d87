// Package topic matches topics against filters: one topic against many filters in an
// [Index], and one filter against sorted topics with [Seek].
package topic

import (
	"strings"
	"sync"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"
)

// Index maps topic filters to values. Match takes no lock and writes to no shared memory. Changes
// take one mutex, and their cost does not depend on the size of the index.
//
// Filters without wildcards are found by one hash lookup. The other filters form a tree with a node
// for each level. All the edges that are not wildcards are kept in one table, so that a node needs
// no map of its own.
type Index[T any] struct {
	mu    sync.Mutex
	exact *xsync.Map[string, *Set[T]]
	edges *xsync.Map[edge[T], *node[T]]
	root  node[T]
	// changes counts the changes that may have altered the result of Match. It rises after each change.
	changes atomic.Uint64
}

type edge[T any] struct {
	parent *node[T]
	level  string
}

type node[T any] struct {
	edge[T]
	values     Set[T]
	plus, hash atomic.Pointer[node[T]]
	named      atomic.Int32 // the number of its children in Index.edges
}

// New returns an empty index.
func New[T any]() *Index[T] {
	return &Index[T]{exact: xsync.NewMap[string, *Set[T]](), edges: xsync.NewMap[edge[T], *node[T]]()}
}

func hasWildcard(filter string) bool { return strings.ContainsAny(filter, "+#") }

// Add adds e under filter, which must be valid. An entry may be added only once, and its Value must
// not change after that.
func (x *Index[T]) Add(filter string, e *Entry[T]) {
	x.mu.Lock()
	defer x.mu.Unlock()
	defer x.changes.Add(1)
	x.set(filter).add(e)
}

// Replace replaces old with e, so that a concurrent Match sees exactly one of the two.
func (x *Index[T]) Replace(filter string, old, e *Entry[T]) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.set(filter).replace(old, e)
}

// Remove removes e from the values of filter.
func (x *Index[T]) Remove(filter string, e *Entry[T]) {
	x.mu.Lock()
	defer x.mu.Unlock()
	defer x.changes.Add(1)
	if !hasWildcard(filter) {
		set := x.set(filter)
		set.remove(e)
		if set.empty() {
			x.exact.Delete(filter)
		}
		return
	}
	n := x.walk(filter)
	n.values.remove(e)
	for ; n != &x.root && n.values.empty() && n.leaf(); n = n.parent {
		if slot := n.parent.wildcard(n.level); slot != nil {
			slot.Store(nil)
		} else {
			x.edges.Delete(n.edge)
			n.parent.named.Add(-1)
		}
	}
}

func (x *Index[T]) set(filter string) *Set[T] {
	if hasWildcard(filter) {
		return &x.walk(filter).values
	}
	set, ok := x.exact.Load(filter)
	if !ok {
		set = new(Set[T])
		x.exact.Store(filter, set)
	}
	return set
}

// walk returns the node for filter, and creates any missing nodes on the path to it.
func (x *Index[T]) walk(filter string) *node[T] {
	n := &x.root
	for level := range strings.SplitSeq(filter, "/") {
		n = x.child(n, level)
	}
	return n
}

func (x *Index[T]) child(n *node[T], level string) *node[T] {
	slot := n.wildcard(level)
	var child *node[T]
	if slot != nil {
		child = slot.Load()
	} else {
		child, _ = x.edges.Load(edge[T]{n, level})
	}
	if child != nil {
		return child
	}
	child = &node[T]{edge: edge[T]{n, strings.Clone(level)}}
	if slot != nil {
		slot.Store(child)
	} else {
		x.edges.Store(child.edge, child)
		n.named.Add(1)
	}
	return child
}

func (n *node[T]) wildcard(level string) *atomic.Pointer[node[T]] {
	switch level {
	case "+":
		return &n.plus
	case "#":
		return &n.hash
	}
	return nil
}

func (n *node[T]) leaf() bool {
	return n.named.Load() == 0 && n.plus.Load() == nil && n.hash.Load() == nil
}

// Changes returns a number that stays the same for as long as Match would find the same sets for any topic.
func (x *Index[T]) Changes() uint64 { return x.changes.Load() }

// Match appends to dst the set of values of each filter that matches topic. It keeps no reference to topic.
func (x *Index[T]) Match(dst []*Set[T], topic string) []*Set[T] {
	if set, ok := x.exact.Load(topic); ok {
		dst = append(dst, set)
	}
	if x.root.leaf() {
		return dst
	}
	return x.match(dst, &x.root, topic, !strings.HasPrefix(topic, "$")) // [MQTT-4.7.2-1]
}

// match appends the sets below n that match rest, which has at least one level.
func (x *Index[T]) match(dst []*Set[T], n *node[T], rest string, wildcards bool) []*Set[T] {
	level, rest, more := strings.Cut(rest, "/")
	if wildcards {
		dst = n.hash.Load().collect(dst)
		if child := n.plus.Load(); child != nil {
			dst = x.enter(dst, child, rest, more)
		}
	}
	if n.named.Load() > 0 {
		if child, ok := x.edges.Load(edge[T]{n, level}); ok {
			dst = x.enter(dst, child, rest, more)
		}
	}
	return dst
}

func (x *Index[T]) enter(dst []*Set[T], n *node[T], rest string, more bool) []*Set[T] {
	if more {
		return x.match(dst, n, rest, true)
	}
	return n.hash.Load().collect(n.collect(dst)) // "a/#" also matches "a"
}

func (n *node[T]) collect(dst []*Set[T]) []*Set[T] {
	if n == nil || n.values.empty() {
		return dst
	}
	return append(dst, &n.values)
}
