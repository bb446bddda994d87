// Package loopback tells which hosts may be sent secrets without TLS.
package loopback

import "net/netip"

// Is reports whether a host is "localhost" or a loopback address. It looks no name up.
func Is(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}
