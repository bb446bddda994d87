package session

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/weirmq/weir/core/internal/store"
)

// queueModel is a stored queue, with a Backlog over it. It is also that backlog's Reader and its Sweeps.
type queueModel struct {
	Reader
	Backlog
	t       *rapid.T
	stored  []store.Entry
	now     store.Time
	sweepAt store.Time
	// page and swept are the reads that have been made, but not yet given to the backlog.
	page, swept *Load
}

func (m *queueModel) Schedule(_ Sweepable, at store.Time) { m.sweepAt = at }

func (m *queueModel) ReadQueue(_ store.QueueID, first, last uint64, limit int) (entries []store.Entry, next uint64, _ error) {
	for _, e := range m.stored {
		if e.Seq >= first && e.Seq <= last {
			entries, limit = append(entries, e), limit-int(e.Size)
			if limit <= 0 {
				return entries, e.Seq + 1, nil
			}
		}
	}
	return entries, max(first, last+1), nil
}

func (m *queueModel) read(l *Load) *Load {
	if l != nil && l.run(m) != nil {
		m.t.Fatal("the read has failed")
	}
	return l
}

func (m *queueModel) push(expiresAt store.Time, pageLimit int) {
	e := store.Entry{Message: &store.Message{ExpiresAt: expiresAt}, Ref: store.Ref{Seq: m.tail + 1, Size: 100 << 10}}
	m.stored = append(m.stored, e)
	m.Push(e, pageLimit)
	m.ScheduleSweep(m, nil)
}

func (m *queueModel) remove(e *store.Entry) {
	i := slices.IndexFunc(m.stored, func(other store.Entry) bool { return other.Seq == e.Seq })
	if i < 0 {
		m.t.Fatalf("entry %d is removed twice", e.Seq)
	}
	m.stored = slices.Delete(m.stored, i, i+1)
}

// stepReceiver does the next step of a receiver that takes the entries.
func (m *queueModel) stepReceiver() {
	switch {
	case m.page != nil:
		m.Fill(m.page)
		m.page = nil
	case m.Peek() != nil:
		if e := m.Take(); e.Seq != m.stored[0].Seq {
			m.t.Fatalf("entry %d is taken before entry %d", e.Seq, m.stored[0].Seq)
		}
		m.stored = m.stored[1:]
	case m.Pending():
		m.page = m.read(m.NextPage(200 << 10))
	}
}

// stepSweeper does the next step of the sweeper, and reports whether there was one.
func (m *queueModel) stepSweeper() bool {
	switch {
	case m.swept != nil:
		more, _ := m.Swept(m.swept, m.page != nil, m.now, func(e *store.Entry) {
			if !e.Message.TooLateToSend(m.now) {
				m.t.Fatalf("entry %d has not expired", e.Seq)
			}
			m.remove(e)
		})
		m.swept = nil
		if more {
			m.sweepAt = m.now
		}
	case m.sweepAt <= m.now:
		m.sweepAt = store.Never
		m.swept = m.read(m.NextSweep(m.now))
	default:
		return false
	}
	m.ScheduleSweep(m, nil)
	return true
}

func TestSweepsRemoveEachExpiredEntryOnceAndNoOther(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &queueModel{Backlog: NewBacklog(1, store.Position{}), t: t, now: 1000, sweepAt: store.Never}
		lifetimes := rapid.SliceOfN(rapid.SampledFrom([]store.Time{0, 1000, 5000, 60_000}), 1, 3).Draw(t, "lifetimes")
		push := func(t *rapid.T) {
			expiresAt := rapid.SampledFrom(lifetimes).Draw(t, "lifetime")
			if expiresAt != 0 {
				expiresAt += m.now
			}
			m.push(expiresAt, rapid.SampledFrom([]int{0, 250 << 10}).Draw(t, "page"))
		}
		t.Repeat(map[string]func(*rapid.T){
			"push": push, "push again": push,
			"receive": func(*rapid.T) { m.stepReceiver() },
			"sweep":   func(*rapid.T) { m.stepSweeper() },
			"wait":    func(t *rapid.T) { m.now += store.Time(rapid.IntRange(1, 6000).Draw(t, "milliseconds")) },
			"go offline": func(*rapid.T) {
				if m.page == nil {
					m.Release()
				}
			},
		})
		if m.page != nil {
			m.stepReceiver()
		}
		end := m.now
		for range 10 {
			m.now += 1000
			for m.stepSweeper() {
			}
		}
		for _, e := range m.stored {
			if e.Message.TooLateToSend(end) {
				t.Fatalf("entry %d has expired, and is still there", e.Seq)
			}
		}
		if m.remaining() != int64(len(m.stored)) {
			t.Fatalf("%d entries are counted, and %d are there", m.remaining(), len(m.stored))
		}
	})
}
