// Package topic matches topics against filters: one topic against many filters in an
// [Index], and one filter against sorted topics with [Seek].
package topic

import (
	"strings"
	"sync"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"
)

// Index maps topic filters to values. A search takes no lock and writes to no shared memory. Changes take one mutex, and
// their cost does not depend on the size of the index.
//
// Filters without wildcards are found by one hash lookup. The other filters form a radix tree, which has a node only where
// a filter ends or where two filters part. A filter therefore adds at most two nodes, however many levels it has.
type Index[T any] struct {
	mu    sync.Mutex
	exact *xsync.Map[string, *Set[T]]
	root  node[T]
	// changes counts the changes that may have altered the result of a search. It rises after each change.
	changes atomic.Uint64
}

// New returns an empty index.
func New[T any]() *Index[T] { return &Index[T]{exact: xsync.NewMap[string, *Set[T]]()} }

// Changes returns a number that stays the same for as long as a search would find the same sets for any topic.
func (x *Index[T]) Changes() uint64 { return x.changes.Load() }

func hasWildcard(filter string) bool { return strings.ContainsAny(filter, "+#") }

// Add adds e under filter, which must be valid. An entry may be added only once, and its Value must
// not change after that. The index keeps filter.
func (x *Index[T]) Add(filter string, e *Entry[T]) {
	x.mu.Lock()
	defer x.mu.Unlock()
	defer x.changes.Add(1)
	x.set(filter).add(e)
}

// Replace replaces old with e, so that a concurrent search sees exactly one of the two.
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
	path, multiLevel := splitFilter(filter)
	if filter == "#" {
		x.root.below.remove(e)
	} else {
		x.root.remove(0, path, multiLevel, e)
	}
}

// set returns the set of a filter, and creates it if it is missing.
func (x *Index[T]) set(filter string) *Set[T] {
	if !hasWildcard(filter) {
		set, ok := x.exact.Load(filter)
		if !ok {
			set = new(Set[T])
			x.exact.Store(filter, set)
		}
		return set
	}
	change := x.changes.Load() + 1
	x.root.addedAt.Store(change)
	if filter == "#" {
		return &x.root.below
	}
	path, multiLevel := splitFilter(filter)
	return x.root.insert(path, change).set(multiLevel)
}

// splitFilter takes the multi-level wildcard off a filter.
func splitFilter(filter string) (path string, multiLevel bool) {
	return strings.CutSuffix(filter, "/#")
}
