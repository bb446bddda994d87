package netpoll

import (
	"unsafe"

	"github.com/cloudwego/netpoll"
	"golang.org/x/sys/unix"
)

func openPipe() (fds [2]int, err error) {
	err = unix.Pipe2(fds[:], unix.O_NONBLOCK|unix.O_CLOEXEC)
	return fds, err
}

func detach(poll netpoll.Poll, op *netpoll.FDOperator) {
	_ = poll.Control(op, netpoll.PollDetach) // fails if netpoll has already detached the operator
}

// pollEvents returns the number of events that are ready, which it puts at the given address.
func pollEvents(epoll int, events unsafe.Pointer, most int) int {
	n, _, _ := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(events), uintptr(most), 0, 0, 0)
	return max(int(n), 0)
}

// waitForEvents is like pollEvents, but blocks until there is an event or a signal.
func waitForEvents(epoll int, events unsafe.Pointer, most int) int {
	const noTimeout = ^uintptr(0)
	n, _, _ := unix.Syscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(events), uintptr(most), noTimeout, 0, 0)
	return max(int(n), 0)
}
