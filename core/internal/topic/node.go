package topic

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"
)

// node is a node of an Index's radix tree. Each node but the root has a value, or at least two children.
//
// A node has its whole path, and a search skips the part that the parent has matched. So a node stays as it is when it gets
// another parent. A node that leaves the tree keeps its children, for the searches that have already reached it.
type node[T any] struct {
	// path has the levels from the root to this node, without a multi-level wildcard.
	path string
	// here has the values of the filter path, and below those of path + "/#".
	here, below Set[T]
	// plus is the child whose next level is "+", and named has the others. named is nil if there are none.
	plus  atomic.Pointer[node[T]]
	named atomic.Pointer[children[T]]
	// addedAt is the number of the last change that added a value to this node or to a descendant.
	addedAt atomic.Uint64
}

// children has a node's children by their next level. Either few is set, and is never changed, or many is.
type children[T any] struct {
	few  []namedChild[T]
	many *xsync.Map[string, *node[T]]
}

type namedChild[T any] struct {
	level string
	node  *node[T]
}

// maxFew is the most children that are kept in a list. Even an empty map takes over 2 KiB.
const maxFew = 12

func (n *node[T]) set(multiLevel bool) *Set[T] {
	if multiLevel {
		return &n.below
	}
	return &n.here
}

// levelAt returns the level of path that begins at the offset.
func levelAt(path string, offset int) string {
	level, _, _ := strings.Cut(path[offset:], "/")
	return level
}

// insert returns the node for path, and creates it if it is missing. n is the root. change is noted in every node on the way.
func (n *node[T]) insert(path string, change uint64) *node[T] {
	for offset := 0; offset <= len(path); offset = len(n.path) + 1 {
		child := n.child(levelAt(path, offset))
		switch {
		case child == nil:
			child = &node[T]{path: path}
			n.link(offset, child)
		case !startsWithLevels(path[offset:], child.path[offset:]):
			// The copy keeps a long filter from staying in memory for the sake of its first levels.
			fork := &node[T]{path: strings.Clone(path[:offset+sharedLevels(path[offset:], child.path[offset:])])}
			fork.addedAt.Store(change)
			fork.link(len(fork.path)+1, child)
			n.link(offset, fork)
			child = fork
		}
		n = child
		n.addedAt.Store(change)
	}
	return n
}

func startsWithLevels(path, levels string) bool {
	return strings.HasPrefix(path, levels) && (len(path) == len(levels) || path[len(levels)] == '/')
}

// sharedLevels returns the length of the whole levels that a and b begin with. Their first levels must be equal.
func sharedLevels(a, b string) int {
	i := 0
	for i < min(len(a), len(b)) && a[i] == b[i] {
		i++
	}
	if (i == len(a) || a[i] == '/') && (i == len(b) || b[i] == '/') {
		return i
	}
	return strings.LastIndexByte(a[:i], '/')
}

// remove removes e from the descendant with the given path, and then the nodes that are no longer needed. The levels of n's
// children begin at the offset.
func (n *node[T]) remove(offset int, path string, multiLevel bool, e *Entry[T]) {
	level := levelAt(path, offset)
	child := n.child(level)
	if len(child.path) == len(path) {
		child.set(multiLevel).remove(e)
	} else {
		child.remove(len(child.path)+1, path, multiLevel, e)
	}
	if !child.here.empty() || !child.below.empty() {
		return
	}
	switch only, several := child.onlyChild(); {
	case several:
	case only != nil:
		n.link(offset, only)
	default:
		n.setChild(level, nil)
	}
}

// onlyChild returns n's child if it has exactly one.
func (n *node[T]) onlyChild() (only *node[T], several bool) {
	switch plus, named := n.plus.Load(), n.named.Load(); {
	case named == nil:
		return plus, false
	case plus == nil && len(named.few) == 1:
		return named.few[0].node, false
	}
	return nil, true
}

func (n *node[T]) child(level string) *node[T] {
	if level == "+" {
		return n.plus.Load()
	}
	return n.named.Load().get(level)
}

// get returns the child for a level, or nil. c may be nil.
func (c *children[T]) get(level string) *node[T] {
	if c == nil {
		return nil
	}
	if c.many != nil {
		child, _ := c.many.Load(level)
		return child
	}
	for i := range c.few {
		if c.few[i].level == level {
			return c.few[i].node
		}
	}
	return nil
}

// link makes child the child of n for the level of child's path that begins at the offset.
func (n *node[T]) link(offset int, child *node[T]) { n.setChild(levelAt(child.path, offset), child) }

// setChild adds or replaces the child for a level, or removes it if child is nil.
func (n *node[T]) setChild(level string, child *node[T]) {
	if level == "+" {
		n.plus.Store(child)
	} else {
		n.named.Store(n.named.Load().with(level, child))
	}
}

// with returns the children after the change that setChild describes. c may be nil.
func (c *children[T]) with(level string, child *node[T]) *children[T] {
	var few []namedChild[T]
	switch {
	case c == nil:
	case c.many == nil:
		few = slices.DeleteFunc(slices.Clone(c.few), func(other namedChild[T]) bool { return other.level == level })
	case child != nil:
		// A map keeps the first key that it was given, which must not keep the filter of an earlier child in memory.
		c.many.Store(strings.Clone(level), child)
		return c
	default:
		c.many.Delete(level)
		if c.many.Size() > maxFew/2 {
			return c
		}
		for level, child := range c.many.Range {
			few = append(few, namedChild[T]{level, child})
		}
	}
	if child != nil {
		few = append(few, namedChild[T]{level, child})
	}
	switch {
	case len(few) == 0:
		return nil
	case len(few) <= maxFew:
		return &children[T]{few: few}
	}
	many := xsync.NewMap[string, *node[T]]()
	for _, each := range few {
		many.Store(strings.Clone(each.level), each.node)
	}
	return &children[T]{many: many}
}
