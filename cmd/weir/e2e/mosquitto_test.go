//go:build mosquitto

// These tests need mosquitto_pub and mosquitto_sub, which .ci/run installs.

package e2e

import (
	"net"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/testcert"
)

func TestMosquittoClients(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		host, port, err := net.SplitHostPort(Serve(t).Addr)
		Must(t, err)
		client := func(program, version string, args ...string) string {
			t.Helper()
			output, status := Execute(t, program, append([]string{"-h", host, "-p", port, "-V", version, "-q", "2"}, args...)...)
			if status != 0 {
				t.Fatalf("%s -V %s: status %d: %s", program, version, status, output)
			}
			return output
		}
		versions := []string{"mqttv31", "mqttv311", "mqttv5"}
		for _, v := range versions {
			client("mosquitto_sub", v, "-i", v, "-c", "-t", "t/#", "-E")
		}
		for _, v := range versions {
			client("mosquitto_pub", v, "-t", "t/"+v, "-m", "hello")
		}
		for _, v := range versions {
			const want = "t/mqttv31 hello\nt/mqttv311 hello\nt/mqttv5 hello\n"
			if got := client("mosquitto_sub", v, "-i", v, "-c", "-t", "t/#", "-v", "-C", "3"); got != want {
				t.Errorf("%s got:\n%s", v, got)
			}
		}
	})
}

func TestMosquittoClientsOverTLS(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		ca := testcert.NewCA(t, "root")
		s, device := Serve(t, withServerCert(ca, "--listen", "tls://127.0.0.1:0", "--listen", "tls://127.0.0.1:0?tls_client_ca="+ca.File())...), ca.Client("pump")
		s.Connect("p").Retain("t", "hello", 1)
		for _, version := range []string{"tlsv1.2", "tlsv1.3"} {
			sub := func(listener int, args ...string) string {
				_, port, _ := net.SplitHostPort(s.Addrs[listener])
				output, _ := Execute(t, "mosquitto_sub", append(args, "-h", "127.0.0.1", "-p", port, "--cafile", ca.File(), "--tls-version", version, "-t", "t", "-C", "1", "-W", "2")...)
				return output
			}
			if plain, mutual, without := sub(1), sub(2, "--cert", device.File(), "--key", device.KeyFile()), sub(2); plain != "hello\n" || mutual != plain || without == plain {
				t.Errorf("%s: %q; with a certificate %q; without %q", version, plain, mutual, without)
			}
		}
	})
}
