package fairqueue

import "net/netip"

// Source is the key of a client that has not logged in yet, and so is known only by its network address.
type Source struct{ network netip.Addr }

// SourceOf returns the key for a remote address, given as net.Addr.String formats it. The port is ignored. All IPv6
// addresses of a /64 share a key, because one host can usually use any of them. All addresses that are not IP addresses,
// such as those of Unix sockets, share the zero key.
func SourceOf(address string) Source {
	addrPort, err := netip.ParseAddrPort(address)
	if err != nil {
		return Source{}
	}
	ip := addrPort.Addr().Unmap()
	if ip.Is6() {
		ip = netip.PrefixFrom(ip, 64).Masked().Addr()
	}
	return Source{ip}
}
