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
	// AcceptRest is the wait after running out of descriptors. The backlog keeps the callers.
	AcceptRest = 50 * time.Millisecond

	// A connection is unvetted until its loop has asked for its handler, which is where a program
	// refuses callers in order to keep descriptors for its files. A busy loop may take a while to ask,
	// so near the limit there are at most maxUnvetted, and the listeners then wait for vettingRest.
	maxUnvetted = 8
	vettingRest = time.Millisecond
)

// crowd returns the number of connections from which the limit on open files is near.
func crowd() (int, error) {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return 0, os.NewSyscallError("getrlimit", err)
	}
	return int(min(files.Cur, 1<<30))/4*3 - 128, nil
}

// Room returns how many more connections the driver may take, from all its listeners, before the
// limit on open files is near. It may be negative.
func (ln *Listener) Room() int {
	room := ln.crowd
	for _, s := range ln.driver.seats {
		room -= int(s.assigned.Load())
	}
	return room
}

// AcceptWaiting admits a batch of the callers that wait. It returns how long the listener should
// then rest, or 0.
func (ln *Listener) AcceptWaiting() (rest time.Duration) {
	for i := range acceptBatch {
		if ln.driver.unvetted.Load() >= maxUnvetted && ln.Room() <= 0 {
			if i == 0 {
				return vettingRest
			}
			return 0
		}
		fd, peer, err := accept(ln.FD)
		switch {
		case err == nil:
			ln.Admit(fd, addrPort(peer))
		case errors.Is(err, unix.EAGAIN):
			return 0
		case !errors.Is(err, unix.ECONNABORTED) && !errors.Is(err, unix.EINTR):
			return AcceptRest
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

// Admit gives an accepted socket to a loop. peer is not valid for a Unix socket.
func (ln *Listener) Admit(fd int, peer netip.AddrPort) {
	if peer.IsValid() {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1) // fails only on a dead socket
	}
	ln.driver.unvetted.Add(1)
	ln.driver.assign().Adopt(ln, fd, peer)
}

// Vetted tells that an admitted connection has its handler, or was refused and is closed.
func (ln *Listener) Vetted() { ln.driver.unvetted.Add(-1) }
