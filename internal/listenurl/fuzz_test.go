package listenurl

import (
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// FuzzParse checks that an address parses the same after it is formatted again, and that only
// loopback counts as unexposed. It resolves only numeric addresses, so it contacts no name server.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{
		"127.0.0.1:1883", "TLS://0.0.0.0:8883/", ":1883", "ws://[::1]:80/mqtt", "wss://[::ffff:127.0.0.1]:443", "tcp://[::%lo]:0",
		"unix:///run/a b", "mqtt://h:1", "::1:1883", "tcp://h:1/x", "tls://h", "unix://",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		u, err := Parse(text)
		if err != nil {
			return
		}
		if !slices.Contains([]string{"tcp", "tls", "ws", "wss", "unix"}, u.Scheme) || u.Address == "" || !strings.Contains(text, u.Address) {
			t.Fatalf("got %q", u)
		}
		if again, err := Parse(u.Scheme + "://" + u.Address); again != u {
			t.Fatalf("%q became %q, %v", u, again, err)
		}
		host, port, _ := net.SplitHostPort(u.Address)
		ip, ipErr := netip.ParseAddr(host)
		if _, err := strconv.ParseUint(port, 10, 16); u.Scheme == "unix" || err != nil || host != "" && ipErr != nil {
			return
		}
		b, err := u.Resolve()
		if err != nil || b.Exposed == ip.Unmap().IsLoopback() || (b.Network == "tcp4") != ip.Unmap().Is4() {
			t.Errorf("%q is bound as %+v, %v", u, b, err)
		}
	})
}
