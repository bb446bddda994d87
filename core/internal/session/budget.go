package session

import (
	"math"
	"sync/atomic"
)

// Budget is the broker-wide bound on messages held in memory for receivers that are behind. One that
// keeps up is charged nothing, so those that do not cannot crowd it out.
//
//   - The first half is first come, first served. From then on the budget is tight, and each
//     receiver that is behind may hold an equal share of a half.
//   - A receiver that fell behind only after that is not among those who used it up. It may go past
//     its share, until three quarters are used.
//   - From there, the owner disconnects those who hold more than their share and do not read; see Link.Hogs.
//   - If all is used nevertheless, a share is minShare.
type Budget struct {
	half          int64
	used, holders atomic.Int64
}

const minShare = 4 << 10

// NewBudget returns a budget of limit bytes.
func NewBudget(limit int64) *Budget { return &Budget{half: limit / 2} }

// Used returns the bytes that are charged.
func (b *Budget) Used() int64 { return b.used.Load() }

func (b *Budget) tight() bool  { return b.used.Load() >= b.half }
func (b *Budget) scarce() bool { return b.used.Load()-b.half >= b.half/2 }
func (b *Budget) spent() bool  { return b.used.Load()-b.half >= b.half }

func (b *Budget) share() int64 {
	share := b.half / max(b.holders.Load(), 1)
	if b.spent() {
		return min(share, minShare)
	}
	return share
}

// Page returns how many bytes to read from disk, or to queue for a socket, at a time.
func (b *Budget) Page() int {
	if b.tight() {
		return minShare
	}
	return 128 << 10
}

// Account is one receiver's part of a budget.
type Account struct {
	charged uint32
	late    bool   // it fell behind while the budget was tight
	acked   bool   // it has ended a delivery
	window  uint16 // in units of freeFlights
}

// A window takes flightSize bytes for each delivery. That is charged too, in steps, but does not count as being behind.
const freeFlights, flightSize = 64, 64

func (a *Account) setWindow(b *Budget, flights int) {
	if steps := uint16(flights / freeFlights); steps != a.window {
		b.used.Add((int64(steps) - int64(a.window)) * freeFlights * flightSize)
		a.window = steps
	}
}

// mayWiden reports whether a window may grow past freeFlights. A socket takes many small messages before it shows that nobody reads them.
func (a *Account) mayWiden(b *Budget) bool { return !b.tight() || a.acked && !b.spent() }

// Set changes the charge to n bytes.
func (a *Account) Set(b *Budget, n int) {
	charge := uint32(min(int64(n), math.MaxUint32))
	switch {
	case charge == a.charged:
		return
	case a.charged == 0:
		a.late = b.tight()
		b.holders.Add(1)
	case charge == 0:
		b.holders.Add(-1)
	}
	b.used.Add(int64(charge) - int64(a.charged))
	a.charged = charge
}

// Exceeds reports whether n bytes are more than the account may hold.
func (a *Account) Exceeds(b *Budget, n int) bool {
	return a.charged > 0 && b.tight() && (!a.late || b.scarce()) && int64(n) >= b.share()
}
