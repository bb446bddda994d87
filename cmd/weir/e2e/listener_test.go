package e2e

import (
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

func TestWrongListenersStopTheStartAndTheCheck(t *testing.T) {
	t.Parallel()
	ca := testcert.NewCA(t, "root")
	cert, secure := ca.Server(), "tls://127.0.0.1:0"
	for want, args := range map[string][]string{
		"listen on mqtts://x:1: write HOST:PORT":                {"--listen", "mqtts://x:1"},
		"listen on 127.0.0.1:99999: address 99999: invalid":     {"--listen", "127.0.0.1:99999"},
		"ws://127.0.0.1:1: another listener has":                {"--listen", "127.0.0.1:1", "--listen", "ws://127.0.0.1:1"},
		"plugin x.wasm token=…: there is no such file":          {"--plugin", "x.wasm token=secret"},
		"tls_crl: it is given twice":                            {"--listen", secure + "?tls_crl=a&tls_crl=b"},
		"--tls-crl is given twice":                              {"--tls-crl", "a", "--tls-crl", "b"},
		"tls_client_auth: requiring certificates needs":         {"--listen", secure + "?tls_cert=a&tls_client_auth=require&tls_client_ca="},
		"--admin: a listener has":                               {"--listen", "127.0.0.1:1", "--admin", "127.0.0.1:1"},
		"in the xn-- form":                                      {"--ws-origin", "https://bücher.example"},
		"TLS needs --tls-cert":                                  {"--listen", secure},
		"certificate file nowhere.pem: no such file":            {"--listen", secure, "--tls-cert", "nowhere.pem"},
		"certificate file unused.pem: no such file":             {"--tls-cert", "unused.pem"},
		"does not go with the first certificate":                {"--listen", secure, "--tls-cert", cert.File(), "--tls-key", ca.KeyFile()},
		"--tls-crl: a CRL needs --tls-client-ca":                withServerCert(ca, "--listen", secure, "--tls-crl", "x"),
		"--tls-client-ca: it is empty":                          withServerCert(ca, "--listen", secure, "--tls-client-ca", ""),
		"tls_identity_as_username: user names from":             withServerCert(ca, "--listen", secure+"?tls_identity_as_username"),
		"listen on tls://0.0.0.0:0: other machines could":       withServerCert(ca, "--listen", "tls://0.0.0.0:0", "--tls-client-ca", ca.File(), "--tls-client-auth", "optional"),
		"tls_client_ca: it needs a tls:// or wss:// address":    {"--listen", "ws://127.0.0.1:0?tls_client_ca=x"},
		`no such option; did you mean "max_connections"?`:       {"--listen", "127.0.0.1:0?max_conections=1"},
		`message_rate: "fast" is not a whole number`:            {"--listen", "127.0.0.1:0?message_rate=fast"},
		"proxy_from: give it a value":                           {"--listen", "127.0.0.1:0?proxy_from"},
		`--proxy-from: "lb.example" is not an IP address`:       {"--proxy-from", "lb.example"},
		`--ws-origin: "app.example.com" is not an origin`:       {"--ws-origin", "app.example.com"},
		"--admin: https needs --tls-cert":                       {"--admin", "https://127.0.0.1:0"},
		"missing port in address; write HOST:PORT, https://":    {"--admin", "9883"},
		"--sys-interval: must be at least 1s":                   {"--sys-interval", "1ms"},
		"password file nowhere.txt: no such file":               {"--password-file", "nowhere.txt"},
		`--tls-min-version: "1.0" is not one of: 1.2, 1.3 (see`: {"--tls-min-version", "1.0"},
	} {
		for _, command := range [][]string{{"serve"}, {"config", "check"}} {
			output, status := Execute(t, Binary(), append(command, args...)...)
			if status < 1 || strings.Count(output, "\n") != 1 || !strings.Contains(output, want) {
				t.Errorf("%s: want one line with %q, got status %d and:\n%s", command, want, status, output)
			}
		}
	}
}

func TestConfigCheckTouchesNothing(t *testing.T) {
	t.Parallel()
	running, ca, data := Serve(t), testcert.NewCA(t, "root"), filepath.Join(t.TempDir(), "data")
	file := WriteFile(t, filepath.Join(t.TempDir(), "weir.toml"), "\ufefflisten = ['"+running.Addr+"', 'tls://:8883']\r\ndata = '"+data+"'\r\n")
	output, status := Execute(t, Binary(), append([]string{"config", "check", file}, withServerCert(ca, "--tls-client-ca", ca.File())...)...)
	if _, err := os.Stat(data); err == nil || status != 0 || !strings.Contains(output, "weir.toml is good (listeners: 2") {
		t.Errorf("%v, status %d: %s", err, status, output)
	}
	if output, status := Execute(t, Binary(), "config", "check", "--data", file); status != 1 || !strings.Contains(output, "is not a folder") {
		t.Errorf("status %d: %s", status, output)
	}
}

func TestOrigins(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := Serve(t, "--listen", "ws://127.0.0.1:0", "--ws-origin", "HTTPS://App.example.com:443/,https://*.example.net,http://localhost:3000")
		for origin, allowed := range map[string]bool{
			"": true, "https://app.example.com": true, "https://a.b.example.net": true, "http://localhost:3000": true,
			"http://app.example.com": false, "https://app.example.com.evil.example": false, "https://evilexample.net": false, "http://localhost": false, "null": false,
		} {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+s.Addrs[1]+"/any/path?x=1", nil)
			Must(t, err)
			request.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"websocket"}, "Sec-WebSocket-Version": {"13"}, "Sec-WebSocket-Key": {"AAAAAAAAAAAAAAAAAAAAAA=="}}
			if origin != "" {
				request.Header.Set("Origin", origin)
			}
			reply, err := http.DefaultClient.Do(request)
			Must(t, err)
			Must(t, reply.Body.Close())
			if reply.StatusCode != map[bool]int{true: 101, false: 403}[allowed] {
				t.Errorf("%q: %s", origin, reply.Status)
			}
		}
	})
}

func TestOnlyTrustedProxiesMaySendAProxyHeader(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		socket := filepath.Join(t.TempDir(), "s")
		s := Serve(t, "--log-level", "debug", "--proxy-from", "192.0.2.0/24", "--listen", "[::1]:0?proxy_from=::1", "--listen", "unix://"+socket+"?proxy_from=unix")
		header, connect := mqtttest.ProxyV2(netip.MustParseAddrPort("203.0.113.9:4711")), mqtttest.Raw(mqtttest.NewConnect("").Append(nil))
		send := func(network, address string, packets ...mqtttest.Appender) *mqtttest.Client {
			conn, err := net.Dial(network, address)
			Must(t, err)
			c := mqtttest.Wrap(t, conn, mqtt.V311)
			c.Send(packets...)
			c.Version = mqtt.V5
			return c
		}
		send("tcp", s.Addrs[1], header, connect).Expect("CONNACK 0x00")
		send("unix", socket, header, connect).Expect("CONNACK 0x00")
		mqtttest.Eventually(t, "both are logged", func() bool { return s.CountLog(`"msg":"connected"`, "203.0.113.9:4711") == 2 })
		send("tcp", s.Addrs[1], connect).ExpectEnd()
		s.AwaitLog("proxy_failed")
		s.Connect("direct")
		send("tcp", s.Addr, header, connect).ExpectEnd()
		s.AwaitLog("bad_packet", "PROXY protocol header")
	})
}

func TestSystemdIsNotified(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "n")
	socket, err := net.ListenPacket("unixgram", path)
	Must(t, err)
	defer socket.Close()
	Must(t, socket.SetReadDeadline(time.Now().Add(mqtttest.Patience)))
	s := NewServer(t)
	s.Env = []string{"NOTIFY_SOCKET=" + path}
	s.Start()
	s.Reload()
	s.Stop()
	for _, want := range []string{"READY=1", "RELOADING=1", "READY=1", "STOPPING=1"} {
		state := make([]byte, 100)
		if _, _, err := socket.ReadFrom(state); err != nil || !strings.HasPrefix(string(state), want) {
			t.Fatalf("want %s, got %q, %v", want, state, err)
		}
	}
}
