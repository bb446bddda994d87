package uring

import (
	"encoding/binary"
	"net"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio/internal/runqueue"
	"github.com/weirmq/weir/netio/internal/socket"
)

// listener is a loop's watch on a listening socket. That loop owns it.
// Without a place among the [multishots], it is polled and accepts small batches directly.
type listener struct {
	*socket.Listener
	loop    *loop
	slot    uint32
	addrLen uint32 // of a peer's sockaddr, or 0 on a Unix socket

	calm      runqueue.Func // ends a multishot accept; any goroutine may queue it
	flying    request
	cancelled bool
	stopped   chan struct{} // made when it is to stop, and closed when it has
}

// Watch implements socket.Loop.
func (l *loop) Watch(s *socket.Listener) (stop func(), err error) {
	ln := &listener{Listener: s, loop: l}
	ln.calm.Do = func() {
		if ln.flying == accepting {
			ln.cancel()
		}
	}
	if _, ok := s.Addr().(*net.TCPAddr); ok {
		family, err := unix.GetsockoptInt(s.FD, unix.SOL_SOCKET, unix.SO_DOMAIN)
		if err != nil {
			return nil, err
		}
		if ln.addrLen = unix.SizeofSockaddrInet4; family == unix.AF_INET6 {
			ln.addrLen = unix.SizeofSockaddrInet6
		}
	}
	l.post(func() {
		ln.slot = l.listeners.add(ln)
		ln.arm()
	})
	return ln.stop, nil
}

func (ln *listener) tag() tag { return newTag(ln.flying, ln.slot, 0) }

func (ln *listener) arm() {
	switch {
	case ln.stopped != nil:
	case !ln.loop.multishots.join(ln):
		ln.flying = awaitingCaller
		ln.loop.ring.poll(ln.tag(), int32(ln.FD), unix.POLLIN, 0)
	default:
		ln.flying = accepting
		ln.loop.ring.push(sqe{opcode: opAccept, ioprio: acceptMultishot, fd: int32(ln.FD), opFlags: unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC, tag: ln.tag()})
	}
}

func (ln *listener) complete(e cqe) {
	var rest time.Duration
	switch errno := unix.Errno(-e.res); {
	case e.res < 0:
		if errno != unix.ECANCELED && errno != unix.ECONNABORTED && errno != unix.EINTR {
			rest = socket.AcceptRest
		}
	case ln.flying == awaitingCaller:
		rest = ln.AcceptWaiting()
	default:
		ln.admit(int(e.res))
	}
	if e.last() {
		ln.loop.multishots.leave(ln)
	}
	if crowded := ln.loop.multishots.review(ln.Room()); !e.last() {
		if crowded {
			ln.cancel()
		}
		return
	}
	switch ln.flying, ln.cancelled = 0, false; {
	case ln.stopped != nil:
		ln.finish()
	case rest == 0:
		ln.loop.post(ln.arm) // in the next turn, when the handlers have had their say
	default:
		ln.loop.after(rest, ln.arm)
	}
}

// admit has to ask for the peer's address, since a multishot accept has one place for all.
// Unlike getpeername, SO_PEERNAME still answers after a reset.
func (ln *listener) admit(fd int) {
	if ln.addrLen == 0 {
		ln.Admit(fd, netip.AddrPort{})
		return
	}
	var raw [unix.SizeofSockaddrInet6]byte
	size := ln.addrLen
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_PEERNAME, uintptr(unsafe.Pointer(&raw)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		_ = unix.Close(fd) // handlers decide by the address, and must not be given another
		return
	}
	ip := netip.AddrFrom4([4]byte(raw[4:]))
	if size == unix.SizeofSockaddrInet6 {
		ip = netip.AddrFrom16([16]byte(raw[8:])).Unmap()
	}
	ln.Admit(fd, netip.AddrPortFrom(ip, binary.BigEndian.Uint16(raw[2:])))
}

func (ln *listener) cancel() {
	if !ln.cancelled {
		ln.cancelled = true
		ln.loop.ring.cancel(ln.tag())
	}
}

func (ln *listener) stop() {
	stopped := make(chan struct{})
	ln.loop.post(func() {
		if ln.stopped = stopped; ln.flying == 0 {
			ln.finish()
		} else {
			ln.cancel()
		}
	})
	<-stopped
}

func (ln *listener) finish() {
	ln.loop.listeners.remove(ln.slot)
	close(ln.stopped)
}
