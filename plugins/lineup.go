package plugins

import (
	"fmt"
	"slices"
	"sync"

	"github.com/weirmq/weir/sdk/go/hook"
)

// lineup is the chain's plugins at one time. It is immutable.
type lineup struct {
	links []*link
	// steps has each hook of each link, ordered by hook. Those of the i'th begin at starts[i].
	steps      []step
	starts     [kindCount + 1]int
	hooks      hook.Kind
	generation uint64
	closed     bool
	users      sync.WaitGroup
}

// kindCount is the number of hooks that are not events, and hookCount that of all.
const kindCount, hookCount = 5, 10

type link struct {
	Link
	Manifest
	tenure *tenure
	meters meters
}

func (l *link) interrupt() {
	if p, ok := l.Plugin.(interface{ Interrupt() }); ok {
		p.Interrupt()
	}
}

type step struct {
	*link
	kind  hook.Kind
	meter *meter
}

func (ch *Chain) newLineup(links []Link) (*lineup, error) {
	next := new(lineup)
	for _, l := range links {
		manifest := l.Plugin.Manifest()
		if err := manifest.Check(); err != nil {
			return nil, fmt.Errorf("plugin %s: %w", l.Name, err)
		}
		if l.Name == "" || next.find(l.Name) != nil {
			return nil, fmt.Errorf("each plugin needs a name of its own, which %q is not", l.Name)
		}
		t := ch.tenureOf(l.Name)
		t.meters.extend(manifest.Hooks)
		next.links, next.hooks = append(next.links, &link{l, manifest, t, t.meters}), next.hooks|manifest.Hooks
	}
	for i := range kindCount {
		for _, l := range next.links {
			if kind := hook.Kind(1 << i); l.Hooks&kind != 0 {
				next.steps = append(next.steps, step{l, kind, l.meters.of(kind)})
			}
		}
		next.starts[i+1] = len(next.steps)
	}
	return next, nil
}

func (l *lineup) find(name string) *link {
	if i := slices.IndexFunc(l.links, func(l *link) bool { return l.Name == name }); i >= 0 {
		return l.links[i]
	}
	return nil
}
