package process_test

import (
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/plugins/process"
)

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// hangs lists the ways in which a plugin can hang, each with the size of the messages that the test
// then sends to it.
var hangs = []struct {
	name  string
	cause func(r *rig, pid int)
	size  int
}{
	{"never answers", func(*rig, int) {}, 3 << 20},
	{"is stopped", func(_ *rig, pid int) { _ = syscall.Kill(pid, syscall.SIGSTOP) }, 3 << 20},
	{"stops reading large messages", stopsReading("sleeps"), 3 << 20},
	{"stops reading small messages", stopsReading("sleeps"), 60 << 10},
	{"stops reading, and logs", stopsReading("logs"), 3 << 20},
	{"stops reading, and asks", stopsReading("asks"), 3 << 20},
}

func stopsReading(manner string) func(*rig, int) {
	return func(r *rig, _ int) { r.submit(command("hang", []byte(manner))) }
}

// TestHungPlugins runs all its cases at once, since each has to wait for the watchdog's timeout.
func TestHungPlugins(t *testing.T) {
	const (
		offered = 256 << 20
		// Each plugin may hold MaxBytes, three messages that are being written to its socket, and the replies.
		maxBytes = 4 << 20
		allowed  = 160 << 20
	)
	path, payload := script(t, roleCommand("foreign")), make([]byte, 3<<20)
	goroutines, descriptors := goleak.IgnoreCurrent(), countFiles("/proc/self/fd")

	var rigs []*rig
	var callers sync.WaitGroup
	for range hangs {
		rigs = append(rigs, start(t, path, process.Options{Timeout: 500 * time.Millisecond, MaxBytes: maxBytes, Concurrency: 64}))
	}
	heap, pids := liveHeap(), make([]int, len(rigs))
	for i, r := range rigs {
		pids[i] = r.pid()
		hangs[i].cause(r, pids[i])
		for range offered / hangs[i].size {
			callers.Go(func() {
				c := command("ignore", payload[:hangs[i].size])
				r.submit(c)
				r.wantUnavailable(c, "")
			})
		}
		callers.Go(func() { // for a plugin that still answers pings
			for deadline := time.Now().Add(testTimeout); !strings.Contains(r.logged(), "it was killed") && time.Now().Before(deadline); {
				r.submit(command("ignore", payload[:hangs[i].size]))
			}
		})
	}
	peak := peakHeap(&callers) - heap
	t.Logf("the heap grew by %d MiB at most", peak>>20)
	if peak > allowed {
		t.Errorf("that is more than %d MiB", allowed>>20)
	}
	for i, r := range rigs {
		if r.pid() == pids[i] || !ended(pids[i]) {
			t.Errorf("a plugin that %s was not replaced", hangs[i].name)
		}
	}
	// The runtime keeps a little memory for every goroutine that has ever run.
	eventually(t, "the heap to return", func() bool { return liveHeap() < heap+8<<20 })
	runtime.KeepAlive(payload)

	for _, r := range rigs {
		r.detach()
		r.chain.Close()
	}
	goleak.VerifyNone(t, goroutines)
	if n := countFiles("/proc/self/fd"); n > descriptors {
		t.Errorf("%d descriptors are open; there were %d", n, descriptors)
	}
}

func peakHeap(until *sync.WaitGroup) (peak int64) {
	done := make(chan struct{})
	go func() {
		until.Wait()
		close(done)
	}()
	for {
		peak = max(peak, liveHeap())
		select {
		case <-done:
			return peak
		case <-time.After(100 * time.Millisecond):
		}
	}
}
