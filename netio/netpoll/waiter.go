package netpoll

import (
	"os"
	"strconv"
	"time"
	"unsafe"
)

var spinEnv, _ = strconv.Atoi(os.Getenv("SPIN"))
var maxPoll = time.Duration(spinEnv) * time.Microsecond

// waiter waits for a loop's next events in netpoll's place.
type waiter struct {
	spareProcs bool
	freed      int
	quick      int
}

func (w *waiter) next(epoll int, events unsafe.Pointer, most int) int {
	if !w.spareProcs || w.freed >= 64 {
		w.freed = 0
		return 0
	}
	if maxPoll == 0 {
		return waitForEvents(epoll, events, most)
	}
	began := time.Now()
	for w.quick >= 4 {
		if n := pollEvents(epoll, events, most); n > 0 {
			return n
		}
		if time.Since(began) > maxPoll {
			w.quick = 0
		}
	}
	n := waitForEvents(epoll, events, most)
	w.quick++
	if time.Since(began) > maxPoll {
		w.quick = 0
	}
	return n
}
