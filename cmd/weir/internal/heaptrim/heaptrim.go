// Package heaptrim returns memory to the operating system after a burst of TLS handshakes.
//
// A handshake allocates about ten times the memory that its connection keeps. When a burst ends, up to half of the heap is
// garbage, and an idle broker allocates too little to start a collection. The Go runtime would start the next one after
// two minutes.
package heaptrim

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"syscall"
	"time"
)

const (
	// handshakeGarbage is roughly what one handshake allocates, in bytes.
	handshakeGarbage = 40 << 10
	// A trim is due once handshakes have allocated garbageRatio times the live heap. That much garbage has already caused
	// about as many collections, so the trim adds a fixed share to their cost, however many connections there are.
	garbageRatio = 4
	// minHandshakes is the smallest burst whose garbage is worth a trim.
	minHandshakes = 500

	// The process is idle if, for one interval, no handshake begins and it uses at most idleCPU.
	interval = 100 * time.Millisecond
	idleCPU  = interval / 20

	// maxRelease is the most memory that is returned in one step. The runtime cannot preempt that step, so a larger
	// one could delay an event loop noticeably.
	maxRelease = 128 << 20
)

// Trimmer counts handshakes, and trims the heap when enough of them have passed and the process is idle. It has a timer
// only while it waits for that.
type Trimmer struct {
	process process

	mu         sync.Mutex
	handshakes uint64 // since the last trim
	watching   bool   // the goroutine of watch is running
}

// process is the part of the runtime that a Trimmer uses. Tests replace it.
type process struct {
	cpuTime            func() time.Duration
	liveHeap, freeHeap func() uint64
	collect, release   func()
}

// New returns a Trimmer. The heap belongs to the whole process, so a process needs only one.
func New() *Trimmer {
	return &Trimmer{process: process{
		cpuTime: cpuTime, liveHeap: liveHeap, freeHeap: freeHeap, collect: runtime.GC, release: debug.FreeOSMemory,
	}}
}

// CountHandshake records that a handshake has begun. Any goroutine may call it.
func (t *Trimmer) CountHandshake() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.handshakes++
	if t.handshakes >= minHandshakes && !t.watching {
		t.watching = true
		go t.watch()
	}
}

func (t *Trimmer) count() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.handshakes
}

// watch waits until the process is idle, and then trims the heap if that is due.
func (t *Trimmer) watch() {
	for idle := false; !idle; {
		handshakes, cpu := t.count(), t.process.cpuTime()
		time.Sleep(interval)
		idle = t.count() == handshakes && t.process.cpuTime()-cpu <= idleCPU
	}
	live := t.process.liveHeap()
	t.mu.Lock()
	due := t.handshakes*handshakeGarbage >= garbageRatio*live
	if due {
		t.handshakes = 0
	}
	t.watching = false
	t.mu.Unlock()
	if due {
		t.trim()
	}
}

// trim collects the garbage, which the runtime does concurrently with the broker's work. If too much memory is then free
// to return in one step, the runtime's background scavenger returns it gradually.
func (t *Trimmer) trim() {
	t.process.collect()
	if t.process.freeHeap() <= maxRelease {
		t.process.release() // collects again, which also frees the buffers that were in a sync.Pool
	}
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only for invalid arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// liveHeap returns the bytes that the last collection found in use.
func liveHeap() uint64 { return metric("/gc/heap/live:bytes") }

// freeHeap returns the bytes that are free, and have not been returned to the operating system.
func freeHeap() uint64 { return metric("/memory/classes/heap/free:bytes") }

func metric(name string) uint64 {
	samples := []metrics.Sample{{Name: name}}
	metrics.Read(samples)
	return samples[0].Value.Uint64()
}
