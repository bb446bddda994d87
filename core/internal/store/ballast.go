package store

import "sync/atomic"

// ballast keeps Go's collector from running many times a second while many messages are stored.
//
// Each such message is allocated, and is garbage a few milliseconds later. The collector runs whenever the heap has
// doubled, so with a small heap it would take a fifth of the CPU time. The ballast is memory that counts as live, and is
// never read or written. A broker that stores little has none.
type ballast struct {
	// weight is that of the records that were committed since the last tick.
	weight atomic.Int64
	held   atomic.Pointer[[ballastSize]byte]
	// quietTicks counts the ticks in a row with little weight. Only the caller of tick uses it.
	quietTicks int
}

const (
	ballastSize = 32 << 20
	// The ballast is allocated once busyWeight has been committed within a second, and freed after maxQuietTicks
	// seconds with less.
	busyWeight    = 16 << 20
	maxQuietTicks = 10
)

// add is called by the committer with the weight of each batch.
func (b *ballast) add(weight int) {
	if b.weight.Add(int64(weight)) >= busyWeight && b.held.Load() == nil {
		b.held.Store(new([ballastSize]byte))
	}
}

// tick is called once a second.
func (b *ballast) tick() {
	b.quietTicks++
	if b.weight.Swap(0) >= busyWeight {
		b.quietTicks = 0
	}
	if b.quietTicks >= maxQuietTicks {
		b.held.Store(nil)
	}
}
