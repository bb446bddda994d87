package uring

import (
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// multishots is those of a driver's listeners that have a multishot accept in flight.
//
// Such an accept takes the whole backlog before a handler can refuse anyone, and could so use up the
// descriptors that the process keeps for its files. There are only as many as there is room for
// their backlogs, whichever listener the connections have come through.
type multishots struct {
	usable  bool
	backlog int

	mu        sync.Mutex
	listeners []*listener
}

func newMultishots() *multishots {
	backlog, err := strconv.Atoi(sysctl("net/core/somaxconn"))
	if err != nil {
		backlog = unix.SOMAXCONN
	}
	// With a full completion queue, an older kernel could report a descriptor that it had not made.
	return &multishots{usable: atLeast(sysctl("kernel/osrelease"), 6, 8), backlog: backlog}
}

// join reports whether ln may begin a multishot accept.
func (m *multishots) join(ln *listener) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	fits := m.usable && m.fit(len(m.listeners)+1, ln.Room())
	if fits {
		m.listeners = append(m.listeners, ln)
	}
	return fits
}

func (m *multishots) fit(n, room int) bool { return n*m.backlog < room }

func (m *multishots) leave(ln *listener) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.listeners = slices.DeleteFunc(m.listeners, func(other *listener) bool { return other == ln })
}

// review reports whether they are too many for the room that is left. If so, it asks all to end.
func (m *multishots) review(room int) (crowded bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.fit(len(m.listeners), room) {
		return false
	}
	for _, ln := range m.listeners {
		ln.loop.queue.Push(&ln.calm)
	}
	return true
}
