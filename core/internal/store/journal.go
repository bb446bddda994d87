package store

import (
	"sync"
	"sync/atomic"
)

// LSN numbers the journal's batches from 1. The zero LSN is always durable.
type LSN uint64

// Record is one durable change. The journal owns it from Append on.
//
// A record that also has a Committed method gets that call once it is on disk: from the
// committer, in journal order, and before Durable covers it.
type Record interface {
	apply(*batch)
	// weight is roughly the memory that the record holds.
	weight() int
}

type observer interface{ Committed() }


// congestion is the weight of waiting records beyond which writers should hold back. It
// also bounds how long one commit, and so one acknowledgement, can take.
const congestion = 4 << 20

// journalHardLimit is the weight beyond which a writer should not even add its first record: with enough
// writers, one each would fill the memory.
const journalHardLimit = 8 * congestion

type journal struct {
	durable     atomic.Uint64
	congested   atomic.Bool
	atHardLimit atomic.Bool

	mu       sync.Mutex
	work     sync.Cond
	open     LSN // the batch that records join; the one before it may be committing
	records  []Record
	weight   int
	waiters  [2][]Waiter // by the parity of the LSN awaited
	stopping bool
	stopped  chan struct{}
}

func (j *journal) init() {
	j.open = 1
	j.work.L = &j.mu
}

// Append adds records to the open batch and returns its LSN. It never waits for the disk:
// a caller that can go on appending must heed Congested.
func (j *journal) Append(records ...Record) LSN {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, r := range records {
		j.records = append(j.records, r)
		j.weight += r.weight()
	}
	if j.weight >= congestion {
		j.congested.Store(true)
		j.atHardLimit.Store(j.weight >= journalHardLimit)
	}
	j.work.Signal()
	return j.open
}

// Durable returns the last LSN that is on disk.
func (j *journal) Durable() LSN { return LSN(j.durable.Load()) }

// Congested reports whether the disk has fallen behind.
func (j *journal) Congested() bool { return j.congested.Load() }

// AtHardLimit reports whether it is so far behind that new messages should wait outside the journal.
func (j *journal) AtHardLimit() bool { return j.atHardLimit.Load() }

// Last returns the LSN that covers everything appended so far.
func (j *journal) Last() LSN {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.records) == 0 {
		return j.open - 1
	}
	return j.open
}

// Notify wakes w once lsn is durable, which may be during the call.
func (j *journal) Notify(lsn LSN, w Waiter) {
	j.mu.Lock()
	pending := lsn > j.Durable()
	if pending {
		j.waiters[lsn%2] = append(j.waiters[lsn%2], w)
	}
	j.mu.Unlock()
	if !pending {
		w.Wake()
	}
}

// take closes the open batch, waiting for a record first unless told not to. It returns an
// LSN of 0 when the journal is stopped and empty.
func (j *journal) take(spare []Record, wait bool) (LSN, []Record) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for wait && len(j.records) == 0 && !j.stopping {
		j.work.Wait()
	}
	if j.stopping && len(j.records) == 0 {
		return 0, nil
	}
	records := j.records
	j.records, j.weight = spare, 0
	j.congested.Store(false)
	j.atHardLimit.Store(false)
	j.open++
	return j.open - 1, records
}

// announce makes a committed batch known.
func (j *journal) announce(lsn LSN, records []Record) {
	for _, r := range records {
		if o, ok := r.(observer); ok {
			o.Committed()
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

// stop returns a channel that closes when the committer is done, or nil if none was started.
func (j *journal) stop() <-chan struct{} {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.stopping = true
	j.work.Signal()
	return j.stopped
}

// light gives its weight to a record of small, fixed size.
type light struct{}

func (light) weight() int { return 128 }
