package load

import (
	"slices"
	"sort"
)

// sequenceSet records which sequence numbers, counting from 0, have been seen.
type sequenceSet struct {
	next int64 // the highest number seen, plus one
	seen int64
	gaps []gap // the missing ranges, ascending; they distinguish late from repeated numbers
}

type gap struct{ from, to int64 }

// maxGaps is more gaps than the largest window can cause. Beyond it, a late message counts as both
// lost and duplicated, which makes the run invalid just as a late message does.
const maxGaps = 1 << 16

type arrival uint8

const (
	inOrder arrival = iota
	late
	repeated
)

func (l *sequenceSet) take(n int64) arrival {
	if n < l.next {
		return l.fill(n)
	}
	if n > l.next && len(l.gaps) < maxGaps {
		l.gaps = append(l.gaps, gap{l.next, n})
	}
	l.next = n + 1
	l.seen++
	return inOrder
}

func (l *sequenceSet) fill(n int64) arrival {
	i := sort.Search(len(l.gaps), func(i int) bool { return l.gaps[i].to > n })
	if i == len(l.gaps) || l.gaps[i].from > n {
		return repeated
	}
	switch g := &l.gaps[i]; {
	case g.to-g.from == 1:
		l.gaps = slices.Delete(l.gaps, i, i+1)
	case n == g.from:
		g.from++
	default:
		rest := gap{n + 1, g.to}
		g.to = n
		if rest.from < rest.to && len(l.gaps) < maxGaps {
			l.gaps = slices.Insert(l.gaps, i+1, rest)
		}
	}
	l.seen++
	return late
}

// floor returns the lowest number that has not been seen.
func (l *sequenceSet) floor() int64 {
	if len(l.gaps) > 0 {
		return l.gaps[0].from
	}
	return l.next
}
