// Package retained orders changes to retained messages against new subscriptions, and lists the retained
// messages for operators.
package retained

import (
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// Sequencer gives every change to a retained message a sequence number. A new subscription notes the last number,
// gets the retained messages up to it from the store, and gets later ones as they are published. So it gets each
// retained message exactly once.
//
// That needs "find the subscribers and take a number" to be one step, and "subscribe and note the number" another.
// Callers hold the lock for the whole of either step, and for every method.
type Sequencer struct {
	sync.Mutex
	store *store.Store
	seq   uint64
	lsn   store.LSN
	// pending lists the changes that may not be on disk yet, so that a new subscription waits only for those that it
	// matches. The journal's limit bounds it.
	pending fifo.Queue[change]
	pool    fifo.Pool[change]
}

type change struct {
	message *store.Message
	lsn     store.LSN
	at      store.Time
}

const (
	// FewPending is how many pending changes PendingFor always searches. It searches more only if the oldest has waited
	// for slowCommit. While commits are quick, waiting for all changes is cheaper than the search.
	FewPending = 64
	slowCommit = 100 * time.Millisecond
	// maxSearch bounds the changes that are compared with the filters of one SUBSCRIBE. A comparison counts once more
	// for every bytesPerComparison bytes of its topic.
	maxSearch          = 1 << 16
	bytesPerComparison = 32
)

// NewSequencer goes on from the last number in a store that has not been started yet.
func NewSequencer(st *store.Store) *Sequencer { return &Sequencer{store: st, seq: st.LastRetainSeq()} }

// Seq returns the number of the last change.
func (s *Sequencer) Seq() uint64 { return s.seq }

// NextSeq takes the number for a new change.
func (s *Sequencer) NextSeq() uint64 {
	s.seq++
	return s.seq
}

// SetSeq sets the number of the last change. It is for a cluster, where the order of the log assigns the numbers.
func (s *Sequencer) SetSeq(seq uint64) { s.seq = seq }

// LSN returns an LSN that covers every change so far.
func (s *Sequencer) LSN() store.LSN { return s.lsn }

// Appended notes that a change has been appended to the journal at lsn. m must own its bytes.
func (s *Sequencer) Appended(m *store.Message, lsn store.LSN, now store.Time) {
	s.DropCommitted()
	s.lsn = lsn
	s.pending.Push(&s.pool, change{m, lsn, now})
}

// DropCommitted frees the pending changes that are on disk by now.
func (s *Sequencer) DropCommitted() {
	for durable := s.store.Durable(); s.pending.Len() > 0 && s.pending.At(0).lsn <= durable; {
		s.pending.Pop()
	}
}

// PendingFor returns an LSN that covers every change to a topic that matches filter. It adds the number of
// comparisons to searched, which the filters of one SUBSCRIBE share.
func (s *Sequencer) PendingFor(filter string, searched *int, now store.Time) store.LSN {
	s.DropCommitted()
	if s.pending.Len() > FewPending && now-s.pending.At(0).at < store.Time(slowCommit.Milliseconds()) {
		return s.lsn
	}
	for i := s.pending.Len() - 1; i >= 0; i-- {
		c := s.pending.At(i)
		if matches, _ := topic.Seek(filter, borrow.String(c.message.Topic)); matches || *searched >= maxSearch {
			return c.lsn
		}
		*searched += 1 + len(c.message.Topic)/bytesPerComparison
	}
	return 0
}
