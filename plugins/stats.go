package plugins

import (
	"math/bits"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/internal/histogram"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Stats is the use of one plugin, for as long as its name has been in the chain.
type Stats struct {
	Name  string
	Hooks []HookStats
	// Counters are the plugin's own.
	Counters map[string]uint64
}

// HookStats is the use of one hook of a plugin.
type HookStats struct {
	Kind hook.Kind
	// Denials includes the messages that a transform has dropped. Errors are not counted as denials.
	Calls, Denials, Errors uint64
	// Latency is how long calls waited for their answers; its Quantile method sums that up. A call
	// in a batch waits for all of it. For those that are answered at once, it is an estimate.
	Latency histogram.Snapshot
}

// Stats returns the use of each plugin, in the chain's order. A nil chain has none.
func (ch *Chain) Stats() []Stats {
	if ch == nil {
		return nil
	}
	var all []Stats
	for _, l := range ch.current.Load().links {
		s := Stats{Name: l.Name, Counters: l.tenure.counts()}
		for i, m := range l.meters {
			if kind := hook.Kind(1 << i); l.Hooks&kind != 0 {
				s.Hooks = append(s.Hooks, m.read(kind))
			}
		}
		all = append(all, s)
	}
	return all
}

// meters has a meter for each hook that a plugin has had, events included.
type meters [hookCount]*meter

func (ms *meters) of(kind hook.Kind) *meter { return ms[bits.TrailingZeros16(uint16(kind))] }

func (ms *meters) extend(hooks hook.Kind) {
	for i := range ms {
		if ms[i] == nil && hooks&(1<<i) != 0 {
			ms[i] = &meter{stripes: make([]stripe, 2<<bits.Len(uint(runtime.GOMAXPROCS(0))))}
		}
	}
}

// meter counts the calls of one hook. Each event loop uses one Call again and again, and a Call
// keeps to one stripe until it meets another there, so the loops soon have a stripe each.
type meter struct {
	stripes []stripe // a power of two of them
	_       [104]byte
	latency histogram.Histogram
}

type stripe struct {
	calls, denials, errors atomic.Uint64
	_                      [104]byte // stripes must not share a cache line
}

func (m *meter) stripe(c *Call) *stripe {
	if c.stripe == 0 {
		c.stripe = rand.Uint32()
	}
	return &m.stripes[c.stripe&uint32(len(m.stripes)-1)]
}

// samplePeriod is prime, so that it does not fall in step with a client's batches.
const samplePeriod = 61

// weight returns how many calls the time of this one is to stand for, which mostly is none.
// The first calls are all timed, or a hook that is seldom used would have no latency.
func (m *meter) weight(c *Call) int {
	switch n := m.stripe(c).calls.Load(); {
	case n < samplePeriod:
		return 1
	case n%samplePeriod == samplePeriod-1:
		return samplePeriod
	}
	return 0
}

// count counts a call that has its answer.
func (m *meter) count(c *Call) {
	s := m.stripe(c)
	if n := s.calls.Load(); !s.calls.CompareAndSwap(n, n+1) {
		s.calls.Add(1)
		c.stripe = 0
	}
	switch d := c.Verdict.Decision; {
	case c.Err != nil:
		s.errors.Add(1)
	case d == hook.Denied, d == hook.Dropped:
		s.denials.Add(1)
	}
}

func (m *meter) read(kind hook.Kind) HookStats {
	s := HookStats{Kind: kind, Latency: m.latency.Snapshot()}
	for i := range m.stripes { // calls last, so that they are never fewer than their outcomes
		s.Denials += m.stripes[i].denials.Load()
		s.Errors += m.stripes[i].errors.Load()
		s.Calls += m.stripes[i].calls.Load()
	}
	return s
}

// tryTimed is Plugin.Try for a call that stands for weight calls.
func (ch *Chain) tryTimed(c *Call, s *step, weight int) bool {
	start := ch.uptime()
	if !s.Plugin.Try(c) {
		return false
	}
	s.meter.latency.Observe(ch.uptime()-start, weight)
	return true
}

// runTimed is Plugin.Run, and returns how long that took.
func (l *link) runTimed(calls []*Call) time.Duration {
	start := time.Now()
	l.Plugin.Run(calls)
	return time.Since(start)
}
