package store

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// manualPool is a ReadPool without goroutines, whose steps a test runs itself.
type manualPool struct {
	*ReadPool
	steps []string
}

// add starts a read that takes one step in each of the classes.
func (p *manualPool) add(name string, classes ...ReadClass) *Read {
	rest := slices.Concat(classes[1:], []ReadClass{ReadDone})
	return p.Start(0, classes[0], func() (next ReadClass, _ error) {
		next, rest, p.steps = rest[0], rest[1:], append(p.steps, name)
		return next, nil
	})
}

// drain runs all steps, one at a time, and returns the names of their reads.
func (p *manualPool) drain() string {
	for p.peek() != nil {
		r := p.next(nil, ReadDone)
		class, _ := r.step()
		p.stopped = true // so that next does not start another step
		p.next(r, class)
		p.stopped = false
	}
	return strings.Join(p.steps, " ")
}

func newManualPool(t *testing.T, cores int) *manualPool {
	return &manualPool{ReadPool: start(t, vfs.NewMem()).startReadPool(0, cores)}
}

func TestClassesAndTheirReadsTakeTurns(t *testing.T) {
	p := newManualPool(t, 2)
	p.add("scan1", hugeScan, hugeScan)
	p.add("scan2", hugeScan, hugeScan)
	p.add("backlog1", hugeRead)
	p.add("backlog2", hugeRead)
	p.add("sweep", BackgroundRead)
	p.add("short", pointRead)
	if got, want := p.drain(), "short backlog1 scan1 sweep backlog2 scan2 scan1 scan2"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestLongReadsLeaveCoresAndAReaderFree(t *testing.T) {
	for cores, want := range map[int][2]int{1: {1, 1}, 2: {1, 2}, 64: {3, 3}} {
		p, running := newManualPool(t, cores), 0
		for i, class := range []ReadClass{hugeScan, hugeRead} {
			for range readPoolSize {
				p.add("long", class)
			}
			for ; p.peek() != nil; running++ {
				p.next(nil, ReadDone)
			}
			if running != want[i] {
				t.Errorf("%d cores: %d steps run with class %d, want %d", cores, running, class, want[i])
			}
		}
		if short := p.add("short", shortRead); p.peek() != short {
			t.Errorf("%d cores: a short read has to wait", cores)
		}
	}
}

func TestACancelledReadTakesNoFurtherStep(t *testing.T) {
	p := newManualPool(t, 2)
	p.add("queued", longScan).Cancel()
	var running *Read
	running = p.Start(0, longScan, func() (ReadClass, error) {
		p.steps = append(p.steps, "running")
		running.Cancel()
		return longScan, nil
	})
	p.add("other", longScan)
	if got := p.drain(); got != "running other" {
		t.Errorf("got %s", got)
	}
}

func TestReadsAreBoundedOverDeletedKeys(t *testing.T) {
	const count = 3 * stepKeys
	s := start(t, vfs.NewMem())
	// The snapshot keeps Pebble from dropping the deleted keys.
	snapshot := s.db.NewSnapshot()
	defer func() { must(t, snapshot.Close()) }()
	keys := s.db.NewBatch()
	for i := uint64(1); i <= count; i++ {
		e, m := Entry{Ref: Ref{Size: 1}}, message(fmt.Sprintf("t/%05d", i), 1)
		if entry, retained := entryKey(nil, 1, i, 0), textKey(nil, retainedSpace, m.Topic); i == 2*stepKeys+1 || i == count {
			must(t, keys.Set(entry, m.append(e.appendHead(nil)), nil))
			must(t, keys.Set(retained, appendRetained(nil, i, m), nil))
		} else {
			must(t, keys.Delete(entry, nil))
			must(t, keys.Delete(retained, nil))
		}
	}
	must(t, keys.Commit(nil))
	check := func(name string, step func() (found []uint64, more bool)) {
		var all []uint64
		steps := 0
		for more := true; more; steps++ {
			var found []uint64
			found, more = step()
			all = append(all, found...)
		}
		if steps < count/stepKeys || !slices.Equal(all, []uint64{2*stepKeys + 1, count}) {
			t.Errorf("%s: found %v in %d steps", name, all, steps)
		}
	}
	seqs := func(entries []Entry) (all []uint64) {
		for _, e := range entries {
			all = append(all, e.Seq)
		}
		return all
	}

	first := uint64(1)
	check("backlog", func() ([]uint64, bool) {
		entries, next, err := s.ReadQueue(1, first, count, 1<<20)
		must(t, err)
		first = next
		return seqs(entries), next <= count
	})
	inflight := s.NewInflightRead(1, Inflight{Oldest: 1, Sent: count, Count: 2})
	check("inflight", func() ([]uint64, bool) {
		class, err := inflight.Step()
		must(t, err)
		if class != ReadDone {
			return nil, true
		}
		return seqs(inflight.Entries), false
	})
	retained := RetainedRead{RetainedQuery: RetainedQuery{Filter: "#", RetainSeq: count}, Room: 1 << 20}
	check("retained", func() (found []uint64, _ bool) {
		more, err := s.StepRetained(&retained, stepKeys)
		must(t, err)
		for _, m := range retained.Messages {
			var i uint64
			_, err := fmt.Sscanf(string(m.Topic), "t/%d", &i)
			must(t, err)
			found = append(found, i)
		}
		retained.Messages = nil
		return found, more
	})
}
