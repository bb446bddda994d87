package socket

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio"
)

const (
	acceptBatch = 64
	// AcceptRest is the wait after running out of descriptors. The backlog keeps the callers.
	AcceptRest = 50 * time.Millisecond
)

// Listener is a listening socket. One loop accepts on it, and deals the connections out to all.
type Listener struct {
	FD int
	// Accept makes the handler of a connection, on its loop.
	Accept func(netio.Conn) netio.Handler

	driver *driver
	addr   net.Addr
	stop   func()
	once   sync.Once
}

func (ln *Listener) bind(network, address string) error {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // a fallback socket costs more kernel memory than plain TCP
	std, err := config.Listen(context.Background(), network, address)
	if err != nil {
		return err
	}
	ln.addr = std.Addr()
	ln.FD, err = takeDescriptor(std)
	return err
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

func (ln *Listener) unbind() error {
	err := unix.Close(ln.FD)
	if a, ok := ln.addr.(*net.UnixAddr); ok && a.Name != "" && a.Name[0] != '@' {
		if removal := os.Remove(a.Name); !errors.Is(removal, os.ErrNotExist) {
			err = errors.Join(err, removal)
		}
	}
	return err
}

// AcceptWaiting admits a batch of the callers that wait. It reports false if the loop should rest.
func (ln *Listener) AcceptWaiting() bool {
	for range acceptBatch {
		fd, peer, err := accept(ln.FD)
		switch {
		case err == nil:
			ln.Admit(fd, addrPort(peer))
		case errors.Is(err, unix.EAGAIN):
			return true
		case !errors.Is(err, unix.ECONNABORTED) && !errors.Is(err, unix.EINTR):
			return false
		}
	}
	return true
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
	ln.driver.assign().Adopt(ln, fd, peer)
}

// Connections returns the number of connections that the driver has, from all its listeners.
func (ln *Listener) Connections() (n int) {
	for _, s := range ln.driver.seats {
		n += int(s.assigned.Load())
	}
	return n
}

// RemoteAddr is netio.Conn.RemoteAddr for a connection that was admitted with peer.
func (ln *Listener) RemoteAddr(peer netip.AddrPort) net.Addr {
	if !peer.IsValid() {
		return ln.addr
	}
	return net.TCPAddrFromAddrPort(peer)
}

// Addr implements netio.Listener.
func (ln *Listener) Addr() net.Addr { return ln.addr }

// Close implements netio.Listener.
func (ln *Listener) Close() (err error) {
	ln.once.Do(func() {
		ln.stop()
		err = ln.unbind()
	})
	return err
}
