package session

import "sync/atomic"

// Budget is the broker-wide bound on messages held in memory for receivers that are behind.
//
// Half of it is first come, first served. Once that is used, each receiver that is behind
// may hold an equal share of the other half. One that keeps up is charged nothing, so those
// that do not cannot crowd it out.
type Budget struct {
	half          int64
	used, holders atomic.Int64
}

// NewBudget returns a budget of limit bytes.
func NewBudget(limit int64) *Budget { return &Budget{half: limit / 2} }

// Used returns the bytes that are charged.
func (b *Budget) Used() int64 { return b.used.Load() }

func (b *Budget) tight() bool { return b.used.Load() >= b.half }

// Page returns how many bytes to read from disk, or to queue for a socket, at a time.
func (b *Budget) Page() int {
	if b.tight() {
		return 4 << 10
	}
	return 128 << 10
}

// Account is one receiver's part of a budget.
type Account struct{ charged int }

// Set changes the charge to n bytes.
func (a *Account) Set(b *Budget, n int) {
	if n == a.charged {
		return
	}
	b.used.Add(int64(n - a.charged))
	if a.charged == 0 {
		b.holders.Add(1)
	} else if n == 0 {
		b.holders.Add(-1)
	}
	a.charged = n
}

// Exceeds reports whether n bytes are more than the account's share.
func (a *Account) Exceeds(b *Budget, n int) bool {
	return a.charged > 0 && b.tight() && int64(n) >= b.half/max(b.holders.Load(), 1)
}
