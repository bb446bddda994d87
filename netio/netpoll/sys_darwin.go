package netpoll

import (
	"errors"
	"syscall"
	"unsafe"

	"github.com/cloudwego/netpoll"
	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/internal/socket"
)

func openPipe() (fds [2]int, err error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if err := unix.Pipe(fds[:]); err != nil {
		return fds, err
	}
	return fds, errors.Join(socket.Prepare(fds[0]), socket.Prepare(fds[1]))
}

// detach removes both kqueue filters. netpoll removes only one filter in each call, and chooses it
// by whether OnWrite is set.
func detach(poll netpoll.Poll, op *netpoll.FDOperator) {
	if op.OnWrite != nil {
		_ = poll.Control(op, netpoll.PollDetach)
		op.OnWrite = nil
	}
	_ = poll.Control(op, netpoll.PollDetach)
}

// pollEvents and waitForEvents are never called, since the batches of a kqueue cannot be wrapped.
func pollEvents(int, unsafe.Pointer, int) int    { return 0 }
func waitForEvents(int, unsafe.Pointer, int) int { return 0 }
