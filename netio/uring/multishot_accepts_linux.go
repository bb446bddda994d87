package uring

import (
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// multishotAccepts tracks which of a driver's listeners have a multishot accept in flight.
//
// A multishot accept takes the whole listen backlog before a handler can refuse a connection. It
// could therefore use up the descriptors that the process needs for its files. So the number of
// multishot accepts is limited: their full backlogs must fit in the driver's headroom, which all
// listeners share.
type multishotAccepts struct {
	usable  bool
	backlog int

	mu        sync.Mutex
	listeners []*listener
}

func newMultishotAccepts() *multishotAccepts {
	backlog, err := strconv.Atoi(sysctl("net/core/somaxconn"))
	if err != nil {
		backlog = unix.SOMAXCONN
	}
	// Before Linux 6.8, a multishot accept could report a descriptor that it had not created if the
	// completion queue was full.
	return &multishotAccepts{usable: atLeast(sysctl("kernel/osrelease"), 6, 8), backlog: backlog}
}

// join reports whether ln may start a multishot accept, and if so records it.
func (m *multishotAccepts) join(ln *listener) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	fits := m.usable && m.fit(len(m.listeners)+1, ln.Headroom())
	if fits {
		m.listeners = append(m.listeners, ln)
	}
	return fits
}

func (m *multishotAccepts) fit(n, room int) bool { return n*m.backlog < room }

func (m *multishotAccepts) leave(ln *listener) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.listeners = slices.DeleteFunc(m.listeners, func(other *listener) bool { return other == ln })
}

// cancelIfTooMany reports whether the multishot accepts are too many for the given headroom. If so,
// it asks all of them to end.
func (m *multishotAccepts) cancelIfTooMany(room int) (tooMany bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.fit(len(m.listeners), room) {
		return false
	}
	for _, ln := range m.listeners {
		ln.loop.queue.Push(&ln.cancelAccept)
	}
	return true
}
