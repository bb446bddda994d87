package simulation

import (
	"flag"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/testsize"
)

var (
	duration   = flag.Duration("simulation.for", 0, "play random histories for this long in each test, in place of the fixed few")
	onlySeed   = flag.Uint64("simulation.seed", 0, "play only this history; with -simulation.for, again and again")
	showLog    = flag.Bool("simulation.log", false, "print what the brokers log")
	keepGoing  = flag.Bool("simulation.all", false, "name every history that fails, in place of shrinking the first")
	shrinkRuns = flag.Int("simulation.shrink", 1000, "how many runs may go into shrinking a failure")
)

// explore plays the histories of the first few seeds, or those that the flags select. Together, the histories must
// reach every one of the given states.
func explore(t *testing.T, few int, about scenario, states []string) {
	t.Helper()
	var more atomic.Bool // set from outside, since the bubble has no real time
	reached, played, seed := stateCounts{}, 0, uint64(0)
	if testing.Short() {
		few, states = testsize.Scaled(few), nil // a tenth of the histories cannot be expected to reach every state
	}
	if *duration > 0 {
		few, seed = 1, rand.Uint64N(1<<40)
		more.Store(true)
		defer time.AfterFunc(*duration, func() { more.Store(false) }).Stop()
	}
	inBubble(t, func(t *testing.T) {
		for ; played < few || more.Load(); played++ {
			seed++
			if *onlySeed != 0 {
				seed, few, states = *onlySeed, 1, nil
			}
			for state, n := range mustPass(t, newPlan(seed, about)) {
				reached[state] += n
			}
		}
	})
	t.Logf("%d histories", played)
	for _, state := range slices.Sorted(maps.Keys(reached)) {
		t.Logf("%9d × %s", reached[state], state)
	}
	for _, state := range states {
		if reached[state] == 0 {
			t.Errorf("no history has reached this: %s", state)
		}
	}
}

func mustPass(t *testing.T, p plan) stateCounts {
	t.Helper()
	o := play(p)
	if o.violation != nil {
		t.Errorf("seed %d: %s: %s\nPlay it again with -run '^%s$' -simulation.seed %d", p.seed, o.kind, o.text, t.Name(), p.seed)
		if *keepGoing {
			return o.reached
		}
		p, o = shrink(p, o)
		t.Fatalf("shrunk to %d steps, with %v:\n%s\n%s: %s", len(p.steps), p.limits, strings.Join(o.history, "\n"), o.kind, o.text)
	}
	return o.reached
}

// shrink removes steps, and the races between steps, as long as the plan still fails in the same way. Some failures
// depend on how the broker's goroutines are scheduled, so each smaller plan gets two tries.
func shrink(p plan, o outcome) (plan, outcome) {
	const tries = 2
	left := *shrinkRuns
	try := func(steps []step) bool {
		smaller := p
		smaller.steps = steps
		for i := 0; i < tries && left > 0; i++ {
			left--
			if again := play(smaller); again.violation != nil && again.kind == o.kind {
				p, o = smaller, again
				return true
			}
		}
		return false
	}
	for before := never; len(p.steps) < before; {
		before = len(p.steps)
		for size := before / 2; size > 0; size /= 2 {
			for at := len(p.steps) - size; at >= 0; at -= size {
				try(slices.Concat(p.steps[:at], p.steps[at+size:]))
			}
		}
		for i := range p.steps {
			for _, simpler := range p.steps[i].simpler() {
				steps := slices.Clone(p.steps)
				steps[i] = simpler
				if try(steps) {
					break
				}
			}
		}
	}
	return p, o
}

// simpler returns simpler steps that could replace s, simplest first.
func (s step) simpler() (steps []step) {
	if a, ok := s.action.(online); ok {
		if messages, ok := a.then.(publish); ok && len(messages) > 1 {
			for i := range messages {
				steps = append(steps, step{s.client, online{a.connect, messages[i : i+1]}, s.pace})
			}
		}
	}
	if s.pace != sequential {
		steps = append(steps, step{s.client, s.action, sequential})
	}
	return steps
}
