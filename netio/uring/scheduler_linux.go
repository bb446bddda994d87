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
	// fewProcs is the GOMAXPROCS up to which a loop looks for waiting goroutines. With more, they find
	// another processor, and the look, which takes the runtime's lock, would cost too much.
	fewProcs = 4
	// shareEvery is how often a loop that never sleeps looks for them.
	shareEvery = time.Millisecond
)

// scheduler keeps a loop from holding the Go processor that other goroutines need.
//
// A goroutine that is in a system call keeps its processor until the runtime's monitor notices,
// which takes from 20 µs to 10 ms. With one processor, the goroutine that a handler has just woken
// would wait that long. Yielding at every turn is no cure: a locked thread pays two context
// switches for it, even if nothing else wants to run. So the loop asks first.
type scheduler struct {
	runnable [1]metrics.Sample // has no name if the loop does not ask
	shared   time.Time
}

func newScheduler() (s scheduler) {
	if runtime.GOMAXPROCS(0) <= fewProcs {
		s.runnable[0].Name = "/sched/goroutines/runnable:goroutines"
	}
	return s
}

func (s *scheduler) othersWait() bool {
	if s.runnable[0].Name == "" {
		return false
	}
	metrics.Read(s.runnable[:])
	return s.runnable[0].Value.Uint64() > 0
}

// share is for a turn that does not wait.
func (s *scheduler) share() {
	if time.Since(s.shared) < shareEvery {
		return
	}
	if s.othersWait() {
		runtime.Gosched()
	}
	s.shared = time.Now()
}

// wait returns when the ring has a completion, or for no reason.
func (s *scheduler) wait(r *ring) {
	if s.othersWait() {
		check(handOverAndWait(uintptr(r.fd)))
		return
	}
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), 0, 1, enterGetEvents, 0, 0)
	check(errno)
}

// handOverAndWait gives up the processor at once. The stack must not grow until it has one again.
//
//go:nosplit
//go:norace
func handOverAndWait(ring uintptr) syscall.Errno {
	entersyscallblock()
	_, _, errno := syscall.RawSyscall6(unix.SYS_IO_URING_ENTER, ring, 0, 1, enterGetEvents, 0, 0)
	exitsyscall()
	return errno
}

// The runtime promises to keep these two for such use; see go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()
