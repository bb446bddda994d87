// Package loopback recognizes the hosts that secrets may be sent to without TLS.
package loopback

import "net/netip"

// Is reports whether host is "localhost" or a loopback address. It does not resolve names.
func Is(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}
