package quota

import (
	"sync"

	"github.com/weirmq/weir/core/internal/store"
)

// Pending adds up the amounts that are in the journal's uncommitted batches. A count that changes only at a commit is
// behind by that much, so a limit on such a count needs both. It is safe for concurrent use.
type Pending struct {
	mu sync.Mutex
	// Two slots are enough, because at most two batches are uncommitted: the one being written, and the open one.
	slots [2]struct {
		lsn    store.LSN
		amount int64
	}
}

// Add notes that an amount has been appended to the journal at lsn.
func (p *Pending) Add(lsn store.LSN, amount int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch slot := &p.slots[lsn%2]; {
	case slot.lsn < lsn:
		slot.lsn, slot.amount = lsn, amount
	case slot.lsn == lsn:
		slot.amount += amount
	}
}

// Sum returns the amounts in the batches after durable. Call it before reading the committed count, so that a batch
// that is committed in between counts twice, instead of not at all.
func (p *Pending) Sum(durable store.LSN) (amount int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, slot := range p.slots {
		if slot.lsn > durable {
			amount += slot.amount
		}
	}
	return amount
}
