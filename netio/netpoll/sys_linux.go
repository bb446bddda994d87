package netpoll

import (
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
