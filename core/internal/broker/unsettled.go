package broker

import (
	"time"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// unsettled lists the changes to retained messages that may not be on disk yet, so that a new
// subscription waits only for those that it matches. retainMu guards it, and the journal bounds it.
type unsettled struct {
	changes fifo.Queue[retainChange]
	pool    fifo.Pool[retainChange]
}

type retainChange struct {
	message *store.Message
	lsn     store.LSN
	at      store.Time
}

const (
	// A list of more than fewChanges is searched only if its oldest has waited for slowCommit. Else the wait is cheaper.
	fewChanges = 64
	slowCommit = 100 * time.Millisecond
	// maxSearch bounds the changes that are looked at for one SUBSCRIBE.
	maxSearch = 1 << 16
)

// noteRetained records a change that has been appended at lsn.
func (b *Broker) noteRetained(m *store.Message, lsn store.LSN, now store.Time) {
	b.settleRetained()
	b.retainLSN = lsn
	b.unsettled.changes.Push(&b.unsettled.pool, retainChange{m, lsn, now})
}

func (b *Broker) settleRetained() {
	for changes, durable := &b.unsettled.changes, b.store.Durable(); changes.Len() > 0 && changes.At(0).lsn <= durable; {
		changes.Pop()
	}
}

// retainedBy returns an LSN that covers the changes to the topics that a filter matches. It adds its work to searched.
func (b *Broker) retainedBy(filter string, searched *int, now store.Time) store.LSN {
	b.settleRetained()
	changes := &b.unsettled.changes
	if changes.Len() > fewChanges && now-changes.At(0).at < store.Time(slowCommit.Milliseconds()) {
		return b.retainLSN
	}
	for i := changes.Len() - 1; i >= 0; i-- {
		change := changes.At(i)
		if matches, _ := topic.Seek(filter, borrowString(change.message.Topic)); matches || *searched >= maxSearch {
			return change.lsn
		}
		*searched++
	}
	return 0
}
