package load

import (
	"slices"
	"sort"
)

// ledger records which of the numbers from 0 up have been seen.
type ledger struct {
	next int64 // one past the highest
	seen int64
	gaps []gap // ascending; they tell a late number from a repeated one
}

type gap struct{ from, to int64 }

// maxGaps is more than the largest window can open. Beyond it a late message counts as lost and
// doubled, which spoils the run just the same.
const maxGaps = 1 << 16

type verdict uint8

const (
	inOrder verdict = iota
	late
	repeated
)

func (l *ledger) take(n int64) verdict {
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

func (l *ledger) fill(n int64) verdict {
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
		if g.to = n; rest.from < rest.to && len(l.gaps) < maxGaps {
			l.gaps = slices.Insert(l.gaps, i+1, rest)
		}
	}
	l.seen++
	return late
}

// floor returns the lowest number that has not been seen.
func (l *ledger) floor() int64 {
	if len(l.gaps) > 0 {
		return l.gaps[0].from
	}
	return l.next
}
