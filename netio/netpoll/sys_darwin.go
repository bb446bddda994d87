package netpoll

import (
	"errors"
	"syscall"

	"github.com/cloudwego/netpoll"
	"golang.org/x/sys/unix"
)

const maxVectors = 64

func prepare(fd int) error {
	unix.CloseOnExec(fd)
	return unix.SetNonblock(fd, true)
}

func openPipe() (fds [2]int, err error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if err := unix.Pipe(fds[:]); err != nil {
		return fds, err
	}
	return fds, errors.Join(prepare(fds[0]), prepare(fds[1]))
}

func accept(listener int) (int, unix.Sockaddr, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, peer, err := unix.Accept(listener)
	if err != nil {
		return 0, nil, err
	}
	if err := prepare(fd); err != nil {
		return 0, nil, errors.Join(err, unix.Close(fd))
	}
	return fd, peer, nil
}

// detach removes both kqueue filters. netpoll removes one a call, chosen by OnWrite.
func detach(poll netpoll.Poll, op *netpoll.FDOperator) {
	onWrite := op.OnWrite
	_ = poll.Control(op, netpoll.PollDetach)
	op.OnWrite = nil
	_ = poll.Control(op, netpoll.PollDetach)
	op.OnWrite = onWrite
}

func result(n int, err error) (int, unix.Errno) {
	errno, _ := errors.AsType[unix.Errno](err)
	return n, errno
}

func read(fd int, p []byte) (int, unix.Errno) { return result(unix.Read(fd, p)) }

type writer struct{}

func (writer) write(fd int, bufs [][]byte) (int, unix.Errno) { return result(unix.Writev(fd, bufs)) }
