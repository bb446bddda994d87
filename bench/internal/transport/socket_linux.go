package transport

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// localPorts returns how many ports a source address has, or 0 if that is not known.
func localPorts() int {
	var first, last int
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range")
	if _, err := fmt.Sscan(string(text), &first, &last); err != nil {
		return 0
	}
	return last - first + 1
}

// sharePorts makes connect choose the local port instead of bind, because only connect can reuse a
// port for a different pair of addresses. It also sets a port range, which the kernel narrows to
// its own range. That stops the kernel from trying every even port before each odd port. On a
// kernel that lacks either option, connecting is only slower.
func sharePorts(fd int) {
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_LOCAL_PORT_RANGE, 1024)
}

func sockaddr(a netip.Addr, port uint16) unix.Sockaddr {
	if a.Is4() {
		return &unix.SockaddrInet4{Addr: a.As4(), Port: int(port)}
	}
	zone, _ := strconv.Atoi(a.Zone())
	if a.Zone() != "" {
		if device, err := net.InterfaceByName(a.Zone()); err == nil {
			zone = device.Index
		}
	}
	return &unix.SockaddrInet6{Addr: a.As16(), Port: int(port), ZoneId: uint32(zone)}
}

// connect returns a non-blocking socket whose handshake has begun.
func (t *Target) connect(source int) (fd int, err error) {
	family := unix.AF_INET6
	if t.remote.Addr().Is4() {
		family = unix.AF_INET
	}
	if fd, err = unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
		return 0, os.NewSyscallError("socket", err)
	}
	sharePorts(fd)
	err = os.NewSyscallError("setsockopt", unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1))
	if from, ok := t.source(source); ok && err == nil {
		err = os.NewSyscallError("bind", unix.Bind(fd, sockaddr(from, 0)))
	}
	if err == nil {
		if err = unix.Connect(fd, sockaddr(t.remote.Addr(), t.remote.Port())); err == unix.EINPROGRESS { //nolint:errorlint // a bare errno
			err = nil
		}
	}
	if err != nil {
		_ = unix.Close(fd)
	}
	return fd, err
}

// transfer calls recv or send. The call cannot block, so it skips the Go scheduler's bookkeeping.
func transfer(call uintptr, fd int, data []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(data))), uintptr(len(data)), unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
