package weirtest

import (
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync/atomic"
	"testing"
)

var hostsInUse atomic.Uint32

// UnusedHost returns a loopback address that no other test has. When a broker there stops, no other test can take its
// port, so the broker can have the port again, and a client that dials it meanwhile cannot reach another test's broker.
// The second byte comes from the process id, which keeps apart the test packages that run at the same time.
func UnusedHost() string {
	if runtime.GOOS != "linux" { // only Linux answers on all of 127.0.0.0/8
		return "127.0.0.1"
	}
	n := hostsInUse.Add(1)
	return netip.AddrFrom4([4]byte{127, byte(1 + os.Getpid()%254), byte(n >> 8), byte(n)}).String()
}

// FreeAddress returns an address on which nothing listens, and which no other test will take.
func FreeAddress(t testing.TB) string {
	t.Helper()
	ln, err := net.Listen("tcp", UnusedHost()+":0")
	Must(t, err)
	defer ln.Close()
	return ln.Addr().String()
}
