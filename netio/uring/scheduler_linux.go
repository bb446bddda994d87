package uring

import (
	"runtime"
	"runtime/metrics"
	"syscall"
	"time"
	_ "unsafe" // for go:linkname

	"golang.org/x/sys/unix"
)

const (
	// fewProcs is the largest GOMAXPROCS at which a loop checks for runnable goroutines. With more
	// processors, those goroutines find another one, and the check, which takes the runtime's lock,
	// would cost too much.
	fewProcs = 4
	// yieldEvery is how often a loop that never sleeps makes that check.
	yieldEvery = time.Millisecond
)

// scheduler prevents a loop from holding a Go processor that other goroutines need.
//
// A goroutine in a system call keeps its processor until the runtime's monitor notices, which takes
// from 20 µs to 10 ms. With one processor, a goroutine that a handler has just woken would wait
// that long. Yielding in every iteration would be too slow: a locked thread pays two context
// switches for a yield, even if nothing else is runnable. So the loop yields only if another
// goroutine is runnable.
type scheduler struct {
	runnable  [1]metrics.Sample // its Name is empty if the loop does not check
	checkedAt time.Time
}

// newScheduler returns the scheduler for one of the given number of loops. It has nothing to do if a processor is spare.
func newScheduler(loops int) (s scheduler) {
	if procs := runtime.GOMAXPROCS(0); procs <= min(fewProcs, loops) {
		s.runnable[0].Name = "/sched/goroutines/runnable:goroutines"
	}
	return s
}

func (s *scheduler) othersRunnable() bool {
	if s.runnable[0].Name == "" {
		return false
	}
	metrics.Read(s.runnable[:])
	return s.runnable[0].Value.Uint64() > 0
}

// maybeYield lets runnable goroutines run, at most once every yieldEvery. It is for an iteration
// that does not sleep.
func (s *scheduler) maybeYield() {
	if time.Since(s.checkedAt) < yieldEvery {
		return
	}
	if s.othersRunnable() {
		runtime.Gosched()
	}
	s.checkedAt = time.Now()
}

// wait blocks until the ring has a completion. It may also return spuriously.
func (s *scheduler) wait(r *ring) {
	if s.othersRunnable() {
		check(handOverAndWait(uintptr(r.fd)))
		return
	}
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), 0, 1, enterGetEvents, 0, 0)
	check(errno)
}

// handOverAndWait gives up the Go processor at once, and waits for a completion. The goroutine's stack
// must not grow until the goroutine has a processor again.
//
//go:nosplit
//go:norace
func handOverAndWait(ring uintptr) syscall.Errno {
	entersyscallblock()
	_, _, errno := syscall.RawSyscall6(unix.SYS_IO_URING_ENTER, ring, 0, 1, enterGetEvents, 0, 0)
	exitsyscall()
	return errno
}

// The runtime promises to keep these two functions available to linkname; see go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()
