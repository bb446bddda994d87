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

// Stats holds the statistics of one plugin, counted since its name first appeared in the chain.
type Stats struct {
	Name  string
	Hooks []HookStats
	// Counters are the counters that the plugin keeps with [Host.Count].
	Counters map[string]uint64
}

// HookStats holds the statistics of one hook of a plugin.
type HookStats struct {
	Kind hook.Kind
	// Denials includes the messages that a transform has dropped. Errors are not counted as denials.
	Calls, Denials, Errors uint64
	// Latency is the distribution of the time that calls waited for their answers. Use its Quantile
	// method to summarize it. A call in a batch is counted with the time of the whole batch. Calls
	// that are answered without blocking are only sampled, so their latency is an estimate.
	Latency histogram.Snapshot
}

// Stats returns the statistics of each plugin, in the chain's order. It returns nil for a nil chain.
func (ch *Chain) Stats() []Stats {
	if ch == nil {
		return nil
	}
	var all []Stats
	for _, l := range ch.current.Load().links {
		s := Stats{Name: l.Name, Counters: l.state.counts()}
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

// meter counts the calls of one hook. Its counters are split into stripes to avoid contention. Each
// event loop reuses one Call, and a Call uses the same stripe until it collides there with another
// Call. So each loop soon has a stripe to itself.
type meter struct {
	stripes []stripe // the length is a power of two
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

// samplePeriod says that one call in so many is timed. It is prime, so that the samples do not line
// up with a client's batches.
const samplePeriod = 61

// weight returns the number of calls that this call's latency represents, or 0 if the call is not
// to be timed, which is the usual case. The first calls are all timed, so that a rarely used hook
// has a latency too.
func (m *meter) weight(c *Call) int {
	switch n := m.stripe(c).calls.Load(); {
	case n < samplePeriod:
		return 1
	case n%samplePeriod == samplePeriod-1:
		return samplePeriod
	}
	return 0
}

// count records an answered call and its outcome.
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
	for i := range m.stripes { // load calls last, so that it is never less than denials plus errors
		s.Denials += m.stripes[i].denials.Load()
		s.Errors += m.stripes[i].errors.Load()
		s.Calls += m.stripes[i].calls.Load()
	}
	return s
}

// tryTimed calls Plugin.Try, and records its latency as that of weight calls.
func (ch *Chain) tryTimed(c *Call, s *step, weight int) bool {
	start := ch.uptime()
	if !s.Plugin.Try(c) {
		return false
	}
	s.meter.latency.Observe(ch.uptime()-start, weight)
	return true
}

// runTimed calls Plugin.Run, and returns how long it took.
func (l *link) runTimed(calls []*Call) time.Duration {
	start := time.Now()
	l.Plugin.Run(calls)
	return time.Since(start)
}
