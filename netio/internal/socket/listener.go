package socket

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/netio"
)

// Listener is a listening socket. One loop accepts its connections, and distributes them over all the loops.
type Listener struct {
	FD int
	// Accept creates a connection's handler. It is called on the connection's loop.
	Accept func(netio.Conn) netio.Handler

	driver    *driver
	softLimit int // the result of softConnLimit
	addr      net.Addr
	stop      func()
	once      sync.Once
}

func (ln *Listener) bind(network, address string) (err error) {
	if ln.softLimit, err = softConnLimit(); err != nil {
		return err
	}
	var config net.ListenConfig
	config.SetMultipathTCP(false) // MPTCP that falls back to TCP uses more kernel memory than plain TCP
	std, err := config.Listen(context.Background(), network, address)
	if err != nil {
		return err
	}
	ln.addr = std.Addr()
	ln.FD, err = takeDescriptor(std)
	if _, tcp := ln.addr.(*net.TCPAddr); tcp && err == nil {
		// Accepted sockets inherit the option. On a system without it, slow readers only get their answers later.
		_ = unix.SetsockoptInt(ln.FD, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent)
	}
	return err
}

// maxUnsent limits the bytes that the kernel accepts for a connection beyond those that it has sent. Nothing can overtake
// those bytes, and Linux would accept up to 4 MiB. Bytes that are on their way to the peer do not count.
const maxUnsent = 256 << 10

// takeDescriptor moves a listening socket out of the Go runtime's poller.
func takeDescriptor(ln net.Listener) (fd int, err error) {
	defer func() { err = errors.Join(err, ln.Close()) }()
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
	if err := errors.Join(err, dupErr); err != nil {
		return 0, err
	}
	if u, ok := ln.(*net.UnixListener); ok {
		u.SetUnlinkOnClose(false)
	}
	return fd, nil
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

// RemoteAddr returns the result of netio.Conn.RemoteAddr for a connection that was assigned with peer.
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
