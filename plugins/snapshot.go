package plugins

import (
	"fmt"
	"slices"
	"sync"

	"github.com/weirmq/weir/sdk/go/hook"
)

// chainSnapshot is the list of the chain's plugins between two calls of Set. It is immutable.
type chainSnapshot struct {
	links []*link
	// steps has an entry for each hook of each link, sorted by hook. The steps of hook i begin at starts[i].
	steps      []step
	starts     [requestHookCount + 1]int
	hooks      hook.Kind
	unstable   hook.Kind // the hooks that some plugin has without declaring them stable
	generation uint64
	closed     bool
	users      sync.WaitGroup
	// retired is closed retireDelay after the snapshot has been replaced, if the snapshot still has users then.
	retired chan struct{}
}

func emptySnapshot() *chainSnapshot { return &chainSnapshot{retired: make(chan struct{})} }

// requestHookCount is the number of hooks that are not events. hookCount includes the events.
const requestHookCount, hookCount = 5, 10

// link is a Link in a snapshot, together with the plugin's manifest and state.
type link struct {
	Link
	Manifest
	state  *pluginState
	meters meters
}

func (l *link) interrupt() {
	if p, ok := l.Plugin.(interface{ Interrupt() }); ok {
		p.Interrupt()
	}
}

// step is one hook of one plugin.
type step struct {
	*link
	kind  hook.Kind
	meter *meter
}

func (ch *Chain) newSnapshot(links []Link) (*chainSnapshot, error) {
	next := emptySnapshot()
	for _, l := range links {
		manifest := l.Plugin.Manifest()
		if err := manifest.Check(); err != nil {
			return nil, fmt.Errorf("plugin %s: %w", l.Name, err)
		}
		if l.Name == "" || next.find(l.Name) != nil {
			return nil, fmt.Errorf("each plugin needs a name of its own, which %q is not", l.Name)
		}
		t := ch.stateOf(l.Name)
		t.meters.extend(manifest.Hooks)
		next.links, next.hooks = append(next.links, &link{l, manifest, t, t.meters}), next.hooks|manifest.Hooks
		next.unstable |= manifest.Hooks &^ manifest.Stable
	}
	for i := range requestHookCount {
		for _, l := range next.links {
			if kind := hook.Kind(1 << i); l.Hooks&kind != 0 {
				next.steps = append(next.steps, step{l, kind, l.meters.of(kind)})
			}
		}
		next.starts[i+1] = len(next.steps)
	}
	return next, nil
}

func (l *chainSnapshot) find(name string) *link {
	if i := slices.IndexFunc(l.links, func(l *link) bool { return l.Name == name }); i >= 0 {
		return l.links[i]
	}
	return nil
}
