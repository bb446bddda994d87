package netpoll

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/cloudwego/netpoll"
	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/runqueue"
)

const (
	acceptBatch = 64
	// acceptRest is the wait after running out of descriptors. The backlog keeps the callers.
	acceptRest = 50 * time.Millisecond
)

// listener accepts on one loop, which owns op, and deals the connections out to all.
type listener struct {
	driver *driver
	loop   *loop
	fd     int
	addr   net.Addr
	accept func(netio.Conn) netio.Handler

	op           *netpoll.FDOperator // nil while resting
	rest, resume runqueue.Func
	closed       bool
	once         sync.Once
}

func listen(d *driver, network, address string, accept func(netio.Conn) netio.Handler) (*listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // a fallback socket costs more kernel memory than plain TCP
	std, err := config.Listen(context.Background(), network, address)
	if err != nil {
		return nil, err
	}
	ln := &listener{driver: d, loop: d.loops[len(d.listeners)%len(d.loops)], addr: std.Addr(), accept: accept}
	if ln.fd, err = takeDescriptor(std); err != nil {
		return nil, err
	}
	ln.rest.Do = func() {
		ln.unwatch()
		time.AfterFunc(acceptRest, func() { ln.loop.queue.Push(&ln.resume) })
	}
	ln.resume.Do = func() {
		if ln.watch() != nil {
			ln.rest.Do()
		}
	}
	if err := ln.loop.call(ln.watch); err != nil {
		return nil, errors.Join(err, ln.Close())
	}
	return ln, nil
}

// takeDescriptor moves a listening socket out of the Go runtime's poller.
func takeDescriptor(ln net.Listener) (fd int, err error) {
	defer func() { err = errors.Join(err, ln.Close()) }()
	if u, ok := ln.(*net.UnixListener); ok {
		u.SetUnlinkOnClose(false)
	}
	socket, ok := ln.(syscall.Conn)
	if !ok {
		return 0, errors.ErrUnsupported
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	var dupErr error
	err = raw.Control(func(s uintptr) { fd, dupErr = unix.FcntlInt(s, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(err, dupErr)
}

func (ln *listener) watch() error {
	if ln.closed || ln.op != nil {
		return nil
	}
	ln.op = ln.loop.poll.Alloc()
	ln.op.FD, ln.op.OnRead = ln.fd, ln.onReadable
	return ln.op.Control(netpoll.PollReadable)
}

func (ln *listener) unwatch() {
	if ln.op != nil {
		_ = ln.op.Control(netpoll.PollDetach) // fails only if it was not registered
		ln.op.Free()
		ln.op = nil
	}
}

func (ln *listener) onReadable(netpoll.Poll) error {
	for range acceptBatch {
		fd, peer, err := accept(ln.fd)
		switch {
		case err == nil:
			ln.admit(fd, peer)
		case errors.Is(err, unix.EAGAIN):
			return nil
		case !errors.Is(err, unix.ECONNABORTED) && !errors.Is(err, unix.EINTR):
			ln.loop.queue.Push(&ln.rest)
			return nil
		}
	}
	return nil
}

func (ln *listener) admit(fd int, peer unix.Sockaddr) {
	c := &conn{listener: ln, loop: ln.driver.assign(), fd: int32(fd)}
	switch sa := peer.(type) {
	case *unix.SockaddrInet4:
		c.peer = netip.AddrPortFrom(netip.AddrFrom4(sa.Addr), uint16(sa.Port))
	case *unix.SockaddrInet6:
		c.peer = netip.AddrPortFrom(netip.AddrFrom16(sa.Addr).Unmap(), uint16(sa.Port))
	}
	if c.peer.IsValid() {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1) // fails only on a dead socket
	}
	c.Wake()
}

func (ln *listener) Addr() net.Addr { return ln.addr }

func (ln *listener) Close() (err error) {
	ln.once.Do(func() {
		err = ln.loop.call(func() error {
			ln.closed = true
			ln.unwatch()
			return unix.Close(ln.fd)
		})
		if a, ok := ln.addr.(*net.UnixAddr); ok && a.Name != "" && a.Name[0] != '@' {
			if removal := os.Remove(a.Name); !errors.Is(removal, os.ErrNotExist) {
				err = errors.Join(err, removal)
			}
		}
	})
	return err
}
