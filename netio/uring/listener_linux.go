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

// listener accepts on a listening socket for one loop. Only that loop may use it. If
// [multishotAccepts] does not allow it a multishot accept, it polls the socket and accepts small
// batches directly.
type listener struct {
	*socket.Listener
	loop    *loop
	slot    uint32
	addrLen uint32 // the size of a peer's sockaddr, or 0 on a Unix socket

	cancelAccept runqueue.Func // cancels a multishot accept; any goroutine may queue it
	inflight     request
	cancelled    bool
	stopped      chan struct{} // non-nil once stop is called, and closed when the listener has stopped
}

// Watch implements socket.Loop.
func (l *loop) Watch(s *socket.Listener) (stop func(), err error) {
	ln := &listener{Listener: s, loop: l}
	ln.cancelAccept.Do = func() {
		if ln.inflight == accepting {
			ln.cancel()
		}
	}
	if _, ok := s.Addr().(*net.TCPAddr); ok {
		family, err := unix.GetsockoptInt(s.FD, unix.SOL_SOCKET, unix.SO_DOMAIN)
		if err != nil {
			return nil, err
		}
		ln.addrLen = unix.SizeofSockaddrInet4
		if family == unix.AF_INET6 {
			ln.addrLen = unix.SizeofSockaddrInet6
		}
	}
	l.post(func() {
		ln.slot = l.listeners.add(ln)
		ln.arm()
	})
	return ln.stop, nil
}

func (ln *listener) tag() tag { return newTag(ln.inflight, ln.slot, 0) }

func (ln *listener) arm() {
	switch {
	case ln.stopped != nil:
	case !ln.loop.multishots.join(ln):
		ln.inflight = awaitingConnection
		ln.loop.ring.poll(ln.tag(), int32(ln.FD), unix.POLLIN, 0)
	default:
		ln.inflight = accepting
		ln.loop.ring.push(sqe{opcode: opAccept, ioprio: acceptMultishot, fd: int32(ln.FD), opFlags: unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC, tag: ln.tag()})
	}
}

func (ln *listener) complete(e cqe) {
	var delay time.Duration
	errno := unix.Errno(-e.res)
	switch {
	case e.res < 0:
		if errno != unix.ECANCELED && errno != unix.ECONNABORTED && errno != unix.EINTR {
			delay = socket.AcceptRetryDelay
		}
	case ln.inflight == awaitingConnection:
		delay = ln.AcceptWaiting()
	default:
		ln.assign(int(e.res))
	}
	if e.last() {
		ln.loop.multishots.leave(ln)
	}
	tooMany := ln.loop.multishots.cancelIfTooMany(ln.Headroom())
	if !e.last() {
		if tooMany {
			ln.cancel()
		}
		return
	}
	ln.inflight, ln.cancelled = 0, false
	switch {
	case ln.stopped != nil:
		ln.finish()
	case delay == 0:
		ln.loop.post(ln.arm) // in the next iteration, after the new connections have their handlers
	default:
		ln.loop.after(delay, ln.arm)
	}
}

// assign gives a socket from a multishot accept to a loop. It has to ask for the peer's address,
// because a multishot accept writes every address to the same place. It uses SO_PEERNAME, which,
// unlike getpeername, still works after a reset.
func (ln *listener) assign(fd int) {
	if ln.addrLen == 0 {
		ln.Assign(fd, netip.AddrPort{})
		return
	}
	var raw [unix.SizeofSockaddrInet6]byte
	size := ln.addrLen
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_PEERNAME, uintptr(unsafe.Pointer(&raw)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		_ = unix.Close(fd) // handlers make decisions by address, so it must not be missing
		return
	}
	ip := netip.AddrFrom4([4]byte(raw[4:]))
	if size == unix.SizeofSockaddrInet6 {
		ip = netip.AddrFrom16([16]byte(raw[8:])).Unmap()
	}
	ln.Assign(fd, netip.AddrPortFrom(ip, binary.BigEndian.Uint16(raw[2:])))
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
		ln.stopped = stopped
		if ln.inflight == 0 {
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
