// Package inputbudget bounds the input that the broker holds in memory: unfinished packets, and packets that wait
// for the disk or a plugin.
//
// The first half of the budget is first come, first served. Beyond that the budget is under pressure: the drivers
// read little at a time, and a connection may go on reading a large packet only with a [Reservation] for its whole
// size, so that every packet that is being read can be finished. Reservations share the third quarter of the budget.
// The last quarter is for the copies of those packets that hooks work on.
package inputbudget

import (
	"container/list"
	"sync"
	"sync/atomic"
)

// Default is the limit of a budget for which none is configured.
const Default = 256 << 20

// Uncharged is how many bytes a connection may hold without being charged. It is also the size of a read under pressure.
const Uncharged = 4 << 10

// ReadLimiter is a network driver whose reads can be made smaller. A limit of 0 restores its usual size.
type ReadLimiter interface{ LimitReads(bytes int) }

// Budget is the bound for one broker. It is safe for concurrent use.
type Budget struct {
	// Limit is in bytes. It must be set before the first use.
	Limit int64

	used     atomic.Int64
	pressure atomic.Bool // written under mu

	mu       sync.Mutex
	drivers  []ReadLimiter
	reserved int64
	queues   [32]list.List // the waiting reservations, by the logarithm of their size
	requests uint64
	// overcommitted is the one reservation that is granted whether or not it fits, so that no size of packet starves.
	// It goes to the oldest and the newest request in turn, so that many clients that never finish their packets
	// cannot delay a new client for long.
	overcommitted *Reservation
	newestIsNext  bool
}

// Used returns the bytes that are charged.
func (b *Budget) Used() int64 { return b.used.Load() }

// UnderPressure reports whether large packets need a reservation.
func (b *Budget) UnderPressure() bool { return b.pressure.Load() }

// Watch limits a driver's reads whenever the budget is under pressure.
func (b *Budget) Watch(d ReadLimiter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.drivers = append(b.drivers, d)
	b.limitDrivers()
}

func (b *Budget) limitDrivers() {
	size := 0
	if b.pressure.Load() {
		size = Uncharged
	}
	for _, d := range b.drivers {
		d.LimitReads(size)
	}
}

// Charge adds n bytes to the bytes in use. A negative n gives bytes back.
func (b *Budget) Charge(n int) {
	if n == 0 || !b.pressureChanges(b.used.Add(int64(n))) {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	// A concurrent Charge may have compared its total with the state before the change, so the check is repeated.
	for b.pressureChanges(b.used.Load()) {
		b.pressure.Store(!b.pressure.Load())
		b.limitDrivers()
	}
	for !b.pressure.Load() && b.firstWaiting(false) != nil {
		b.endWait(b.firstWaiting(false))
	}
}

// pressureChanges reports whether the pressure begins or ends when so many bytes are used. It begins above a half,
// and ends at three eighths. The gap keeps it from changing with every packet.
func (b *Budget) pressureChanges(used int64) bool {
	if b.pressure.Load() {
		return used <= b.Limit/8*3
	}
	return used > b.Limit/2
}
