// Package histogram counts durations in fixed buckets, without a lock or an allocation.
package histogram

import (
	"slices"
	"sync/atomic"
	"time"
)

const buckets = 25

// Bounds are the buckets' upper bounds: 1, 2.5 and 5 in each decade from 100 ns to 10 s.
var Bounds = func() (bounds [buckets]time.Duration) {
	copy(bounds[:], []time.Duration{100, 250, 500})
	for i := 3; i < buckets; i++ {
		bounds[i] = 10 * bounds[i-3]
	}
	return bounds
}()

// Histogram counts durations. Its zero value is ready for use, and it is safe for concurrent use.
type Histogram struct {
	counts [buckets + 1]atomic.Uint64
	sum    atomic.Int64
}

// Observe counts n events that each took d.
func (h *Histogram) Observe(d time.Duration, n int) {
	i, _ := slices.BinarySearch(Bounds[:], d)
	h.counts[i].Add(uint64(n))
	h.sum.Add(int64(d) * int64(n))
}

// Snapshot is a copy of a histogram at one moment. The last element of Counts is for durations
// above the highest bound.
type Snapshot struct {
	Counts [buckets + 1]uint64
	Sum    time.Duration
}

// Snapshot returns the counts so far.
func (h *Histogram) Snapshot() (s Snapshot) {
	for i := range h.counts {
		s.Counts[i] = h.counts[i].Load()
	}
	s.Sum = time.Duration(h.sum.Load())
	return s
}

// Since returns what has been added after an earlier snapshot.
func (s Snapshot) Since(earlier Snapshot) Snapshot {
	for i, n := range earlier.Counts {
		s.Counts[i] -= n
	}
	s.Sum -= earlier.Sum
	return s
}

// Count returns the number of events.
func (s Snapshot) Count() (n uint64) {
	for _, count := range s.Counts {
		n += count
	}
	return n
}

// Quantile estimates the duration that the fraction q of the events did not exceed. Like
// Prometheus, it assumes that the events in a bucket are spread evenly. It returns 0 if there are no events.
func (s Snapshot) Quantile(q float64) time.Duration {
	rank, lower := q*float64(s.Count()), time.Duration(0)
	if rank == 0 {
		return 0
	}
	for i, upper := range Bounds {
		n := float64(s.Counts[i])
		if rank <= n {
			return lower + time.Duration(float64(upper-lower)*rank/n)
		}
		rank, lower = rank-n, upper
	}
	return lower
}
