// Package cores tells how many cores the broker has, which may be fewer than Go has processors.
package cores

import (
	"os"
	"runtime"
	"sync"
	"sync/atomic"
)

var spare atomic.Int64

// Count returns GOMAXPROCS without the processors that AddSpareProcs has added.
func Count() int { return max(runtime.GOMAXPROCS(0)-int(spare.Load()), 1) }

// AddSpareProcs raises GOMAXPROCS by two, unless the user has set that below the number of CPUs.
//
// A goroutine in a system call keeps its processor for up to 10 ms. With a processor for each event loop and no more, a
// loop would wait that long for the committer's fsync, and the committer for a loop's wait. The first spare processor is
// for the committer. The second stays idle, which keeps the runtime from checking on the others every 20 µs.
var AddSpareProcs = sync.OnceFunc(func() {
	const added = 2
	if procs := runtime.GOMAXPROCS(0); os.Getenv("GOMAXPROCS") == "" || procs >= runtime.NumCPU() {
		runtime.GOMAXPROCS(procs + added)
		spare.Store(added)
	}
})
