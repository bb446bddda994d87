package socket

import (
	"errors"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	acceptBatch = 64
	// AcceptRetryDelay is how long a listener waits after accept has failed, as when the process is
	// out of descriptors. New connections wait in the listen backlog meanwhile.
	AcceptRetryDelay = 50 * time.Millisecond

	// A program that wants to keep descriptors for its files refuses a connection when the loop
	// asks it for a handler. A busy loop may take a while to ask. So near the limit on open files,
	// at most maxAwaitingHandler connections may be waiting for their handlers. Beyond that, the
	// listeners stop accepting for handlerWaitDelay.
	maxAwaitingHandler = 8
	handlerWaitDelay   = time.Millisecond
)

// softConnLimit returns the number of connections at which the process counts as near its limit on open files.
func softConnLimit() (int, error) {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return 0, os.NewSyscallError("getrlimit", err)
	}
	return int(min(files.Cur, 1<<30))/4*3 - 128, nil
}

// Headroom returns how many more connections the driver, with all its listeners, may accept before
// the process is near its limit on open files. The result may be negative.
func (ln *Listener) Headroom() int {
	room := ln.softLimit
	for _, s := range ln.driver.states {
		room -= int(s.assigned.Load())
	}
	return room
}

// AcceptWaiting accepts a batch of connections from the listen backlog. It returns how long the
// listener should wait before it accepts more, or 0.
func (ln *Listener) AcceptWaiting() (delay time.Duration) {
	for i := range acceptBatch {
		if ln.driver.awaitingHandler.Load() >= maxAwaitingHandler && ln.Headroom() <= 0 {
			if i == 0 {
				return handlerWaitDelay
			}
			return 0
		}
		fd, peer, err := accept(ln.FD)
		switch {
		case err == nil:
			ln.Assign(fd, addrPort(peer))
		case errors.Is(err, unix.EAGAIN):
			return 0
		case !errors.Is(err, unix.ECONNABORTED) && !errors.Is(err, unix.EINTR):
			return AcceptRetryDelay
		}
	}
	return 0
}

func addrPort(peer unix.Sockaddr) netip.AddrPort {
	switch sa := peer.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(sa.Addr), uint16(sa.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(sa.Addr).Unmap(), uint16(sa.Port))
	}
	return netip.AddrPort{}
}

// Assign gives an accepted socket to a loop. For a Unix socket, peer is the zero value.
func (ln *Listener) Assign(fd int, peer netip.AddrPort) {
	if peer.IsValid() {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1) // fails only on a dead socket
	}
	ln.driver.awaitingHandler.Add(1)
	ln.driver.pickLoop().Adopt(ln, fd, peer)
}

// AcceptDone records that an assigned connection has its handler, or has been refused and closed.
func (ln *Listener) AcceptDone() { ln.driver.awaitingHandler.Add(-1) }
