package heaptrim

import (
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// fakeProcess is a process whose heap sizes and CPU time a test sets.
type fakeProcess struct {
	*Trimmer
	cpu, collections, releases atomic.Int64
}

func newFakeProcess(live, free uint64) *fakeProcess {
	p := new(fakeProcess)
	p.Trimmer = &Trimmer{process: process{
		cpuTime:  func() time.Duration { return time.Duration(p.cpu.Load()) },
		liveHeap: func() uint64 { return live },
		freeHeap: func() uint64 { return free },
		collect:  func() { p.collections.Add(1) },
		release:  func() { p.releases.Add(1) },
	}}
	return p
}

func (p *fakeProcess) burst(handshakes int) {
	for range handshakes {
		p.CountHandshake()
	}
}

func (p *fakeProcess) expect(t *testing.T, collections, releases int64) {
	t.Helper()
	if c, r := p.collections.Load(), p.releases.Load(); c != collections || r != releases {
		t.Errorf("%d collections and %d releases, want %d and %d", c, r, collections, releases)
	}
}

func TestABurstIsTrimmedOnlyIfThatIsWorthItsCost(t *testing.T) {
	for name, c := range map[string]struct {
		handshakes            int
		live, free            uint64
		collections, releases int64
	}{
		"large burst":                {10_000, 50 << 20, 40 << 20, 1, 1},
		"small burst":                {100, 1 << 10, 4 << 20, 0, 0},
		"small beside the heap":      {10_000, 5 << 30, 40 << 20, 0, 0},
		"too much free for one step": {100_000, 500 << 20, 400 << 20, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := newFakeProcess(c.live, c.free)
				p.burst(c.handshakes)
				time.Sleep(time.Minute)
				p.expect(t, c.collections, c.releases)
			})
		})
	}
}

func TestHandshakesAddUpUntilATrim(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newFakeProcess(50<<20, 0)
		for _, trims := range []int64{0, 1, 1, 2} {
			p.burst(3000)
			time.Sleep(time.Minute)
			p.expect(t, trims, trims)
		}
	})
}

func TestATrimWaitsUntilTheProcessIsIdle(t *testing.T) {
	for name, work := range map[string]func(*fakeProcess){
		"handshakes": (*fakeProcess).CountHandshake,
		"other work": func(p *fakeProcess) { p.cpu.Add(int64(3 * time.Millisecond)) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := newFakeProcess(50<<20, 0)
				p.burst(10_000)
				for range 100 {
					time.Sleep(30 * time.Millisecond)
					work(p)
				}
				p.expect(t, 0, 0)
				time.Sleep(3 * interval)
				p.expect(t, 1, 1)
			})
		})
	}
}

var garbage []byte

func TestTheRuntimeReportsAndReleasesFreeMemory(t *testing.T) {
	const size = 32 << 20
	garbage = make([]byte, size)
	runtime.GC()
	if live := liveHeap(); live < size || cpuTime() <= 0 {
		t.Errorf("%d bytes are live after %v of CPU time", live, cpuTime())
	}
	garbage = nil
	New().trim()
	if live, free := liveHeap(), freeHeap(); live+free > size/2 {
		t.Errorf("%d bytes are live and %d are free after a trim", live, free)
	}
}
