package store

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/internal/cores"
)

// LSN is a log sequence number. It numbers the journal's batches from 1. The zero LSN is always durable.
type LSN uint64

// Record is one durable change. After Append, it belongs to the journal.
//
// If a record also has a Committed method, the committer calls it once the record is on disk. The calls come in
// journal order, and before Durable reports the record's batch.
type Record interface {
	apply(*batch)
	// weight is roughly how many bytes of memory the record uses.
	weight() int
}

type commitObserver interface{ Committed() }

// congestionLimit is the weight of the open batch from which writers should pause. It also bounds how long one
// commit, and therefore one acknowledgement, can take.
const congestionLimit = 4 << 20

// The hard limits are the weights from which a writer should pause even before its first record. Without them, enough writers
// could fill the memory with one record each. Large messages have a limit of their own, so that they do not pause the
// publishers of small ones.
const (
	hardLimit      = 6 * congestionLimit
	largeHardLimit = 2 * congestionLimit
)

// maxDeferred is the weight from which a batch is committed even if all its records are deferred.
const maxDeferred = 256 << 10

// yieldWeight is the growth of the open batch after which an event loop gives its core to the committer.
const yieldWeight = 32 << 10

// journalBatch is one batch of the journal.
type journalBatch struct {
	lsn     LSN
	records []Record
	// weight is that of all records, and largeWeight that of the large messages.
	weight, largeWeight int
	// continued lists the indexes of the records that were not the first of their Append, in order.
	continued []int
}

func (b *journalBatch) continuesAppend(index int) bool {
	_, found := slices.BinarySearch(b.continued, index)
	return found
}

// journal collects records into batches, and wakes the callers that wait for a batch to become durable.
type journal struct {
	durable          atomic.Uint64
	congested        atomic.Bool
	atHardLimit      atomic.Bool
	atLargeHardLimit atomic.Bool
	yieldIsDue       atomic.Bool

	mu       sync.Mutex
	work     sync.Cond
	open     journalBatch // the batch that new records join; the previous one may still be committing
	due      bool         // the open batch is to be committed now; see AppendDeferred
	waiters  [2][]Waiter  // indexed by LSN%2, since at most two batches are not yet durable
	stopping bool
	stopped  chan struct{}
}

func (j *journal) init() {
	j.open.lsn = 1
	j.work.L = &j.mu
}

// Append adds records to the open batch and returns that batch's LSN. It never waits for the disk, so a caller that
// could append without limit must check Congested.
func (j *journal) Append(records ...Record) LSN { return j.append(records, true) }

// AppendDeferred is Append for records that are not worth an fsync of their own. They are committed together with the
// next other record, as soon as anybody waits for their LSN, or at the next Flush.
func (j *journal) AppendDeferred(records ...Record) LSN { return j.append(records, false) }

func (j *journal) append(records []Record, due bool) LSN {
	j.mu.Lock()
	defer j.mu.Unlock()
	open, before := &j.open, j.open.weight
	for i, r := range records {
		if i > 0 {
			open.continued = append(open.continued, len(open.records))
		}
		open.records = append(open.records, r)
		weight := r.weight()
		open.weight += weight
		if weight >= LargeMessage && hasLargeMessage(r) {
			open.largeWeight += weight
		}
	}
	if open.weight/yieldWeight > before/yieldWeight {
		j.yieldIsDue.Store(true)
	}
	if open.weight >= congestionLimit {
		j.congested.Store(true)
		j.atHardLimit.Store(open.weight-open.largeWeight >= hardLimit)
		j.atLargeHardLimit.Store(open.largeWeight >= largeHardLimit)
	}
	if due || open.weight >= maxDeferred {
		j.makeDue()
	}
	return open.lsn
}

// hasLargeMessage reports whether a record is, or embeds, a Publish of a large message.
func hasLargeMessage(r Record) bool {
	p, ok := r.(interface{ messageSize() int })
	return ok && p.messageSize() >= LargeMessage
}

// Flush starts the commit of any deferred records. It does not wait for the disk.
func (j *journal) Flush() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.makeDue()
}

func (j *journal) makeDue() {
	if !j.due && len(j.open.records) > 0 {
		j.due = true
		j.work.Signal()
	}
}

// Durable returns the last LSN that is on disk.
func (j *journal) Durable() LSN { return LSN(j.durable.Load()) }

// Congested reports whether the disk has fallen behind, so that writers should pause.
func (j *journal) Congested() bool { return j.congested.Load() }

// AtHardLimit reports whether the disk is so far behind that no new message of the given size should be appended.
func (j *journal) AtHardLimit(size int) bool {
	return j.atHardLimit.Load() || size >= LargeMessage && j.atLargeHardLimit.Load()
}

// Last returns the LSN that covers everything appended so far.
func (j *journal) Last() LSN {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.open.records) == 0 {
		return j.open.lsn - 1
	}
	return j.open.lsn
}

// Notify wakes w once lsn is durable. If it is durable already, w is woken before Notify returns.
func (j *journal) Notify(lsn LSN, w Waiter) {
	j.mu.Lock()
	pending := lsn > j.Durable()
	if pending {
		j.waiters[lsn%2] = append(j.waiters[lsn%2], w)
	}
	if lsn == j.open.lsn {
		j.makeDue()
	}
	j.mu.Unlock()
	if !pending {
		w.Wake()
	}
}

// YieldToCommitter gives the caller's core to the committer, once for each yieldWeight that the open batch has grown. An
// event loop calls it after Notify.
//
// If all cores are busy, the kernel leaves the committer waiting for several milliseconds. A loop would use that time to
// read all that its publishers may send, and would then be idle during the fsync for which they all wait.
func (j *journal) YieldToCommitter() {
	if j.yieldIsDue.Load() && j.yieldIsDue.Swap(false) {
		cores.Yield()
	}
}

// take closes the open batch and exchanges it for *into, whose memory the next batch reuses. If wait is set, it first
// waits until the batch is due. It reports false when the journal is stopped and empty.
func (j *journal) take(into *journalBatch, wait bool) bool {
	clear(into.records)
	j.mu.Lock()
	defer j.mu.Unlock()
	for wait && !j.due && !j.stopping {
		j.work.Wait()
	}
	if j.stopping && len(j.open.records) == 0 {
		return false
	}
	*into, j.open = j.open, journalBatch{lsn: j.open.lsn + 1, records: into.records[:0], continued: into.continued[:0]}
	j.due = false
	j.congested.Store(false)
	j.atHardLimit.Store(false)
	j.atLargeHardLimit.Store(false)
	j.yieldIsDue.Store(false)
	return true
}

// markDurable calls Committed on the records of a committed batch, advances Durable, and wakes the batch's waiters.
func (j *journal) markDurable(lsn LSN, records []Record) {
	for _, r := range records {
		if o, ok := r.(commitObserver); ok {
			o.Committed()
		} else if p, ok := r.(*Progress); ok {
			p.recycle()
		}
	}
	j.mu.Lock()
	j.durable.Store(uint64(lsn))
	waiters := j.waiters[lsn%2]
	j.waiters[lsn%2] = nil
	j.mu.Unlock()
	for _, w := range waiters {
		w.Wake()
	}
}

// stop tells the committer to finish. It returns a channel that is closed when the committer has done so, or nil if
// no committer was started.
func (j *journal) stop() <-chan struct{} {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.stopping = true
	j.work.Signal()
	return j.stopped
}

// fixedWeight is embedded in records of a small, fixed size, and gives them their weight method.
type fixedWeight struct{}

func (fixedWeight) weight() int { return 128 }
