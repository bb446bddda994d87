package session

import (
	"math"
	"sync/atomic"
)

// Budget is the broker-wide limit on memory for messages to receivers that are behind. A receiver that keeps up is
// charged nothing, so slow receivers cannot take memory away from it. The rules tighten as the budget fills:
//
//   - Until half is used, any receiver may use more.
//   - From then on, each receiver that is behind is limited to its fair share: half of the budget, divided by the
//     number of such receivers.
//   - A receiver that fell behind only after half was used did not cause the shortage. It may exceed its fair share
//     until three quarters are used.
//   - From three quarters on, the host disconnects receivers that exceed their fair share and do not read; see
//     [Link.OverShare].
//   - If the whole budget is used nevertheless, a fair share is at most minShare.
type Budget struct {
	half                  int64
	used, chargedAccounts atomic.Int64
}

const minShare = 4 << 10

// NewBudget returns a budget of limit bytes.
func NewBudget(limit int64) *Budget { return &Budget{half: limit / 2} }

// Used returns the bytes that are charged to all accounts.
func (b *Budget) Used() int64 { return b.used.Load() }

func (b *Budget) halfUsed() bool          { return b.used.Load() >= b.half }
func (b *Budget) threeQuartersUsed() bool { return b.used.Load()-b.half >= b.half/2 }
func (b *Budget) allUsed() bool           { return b.used.Load()-b.half >= b.half }

func (b *Budget) fairShare() int64 {
	share := b.half / max(b.chargedAccounts.Load(), 1)
	if b.allUsed() {
		return min(share, minShare)
	}
	return share
}

// Page returns how many bytes to read from disk, or to queue for a socket, at a time. Pages shrink once half of the
// budget is used.
func (b *Budget) Page() int {
	if b.halfUsed() {
		return minShare
	}
	return 128 << 10
}

// Account is what one receiver is charged in a budget.
type Account struct {
	charged     uint32
	chargedLate bool   // the receiver fell behind when half of the budget was already used
	acked       bool   // the receiver has acknowledged at least one delivery
	window      uint16 // the size of its window, in units of windowStep
}

// A window takes inflightSize bytes for each inflight delivery. The budget is charged for that memory too, in steps
// of windowStep deliveries, but the receiver does not count as behind because of it.
const windowStep, inflightSize = 64, 64

func (a *Account) setWindow(b *Budget, deliveries int) {
	if steps := uint16(deliveries / windowStep); steps != a.window {
		b.used.Add((int64(steps) - int64(a.window)) * windowStep * inflightSize)
		a.window = steps
	}
}

// mayGrowWindow reports whether the window may grow beyond windowStep deliveries. Once half of the budget is used,
// the client must first have acknowledged a delivery, because a socket accepts many small messages even if nobody
// reads them.
func (a *Account) mayGrowWindow(b *Budget) bool { return !b.halfUsed() || a.acked && !b.allUsed() }

// Set changes the charge to n bytes.
func (a *Account) Set(b *Budget, n int) {
	charge := uint32(min(int64(n), math.MaxUint32))
	switch {
	case charge == a.charged:
		return
	case a.charged == 0:
		a.chargedLate = b.halfUsed()
		b.chargedAccounts.Add(1)
	case charge == 0:
		b.chargedAccounts.Add(-1)
	}
	b.used.Add(int64(charge) - int64(a.charged))
	a.charged = charge
}

// Exceeds reports whether n bytes are more than the budget allows this account.
func (a *Account) Exceeds(b *Budget, n int) bool {
	return a.charged > 0 && b.halfUsed() && (!a.chargedLate || b.threeQuartersUsed()) && int64(n) >= b.fairShare()
}
