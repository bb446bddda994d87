//go:build peers

// These tests need HAProxy, Node.js, and MQTT.js on NODE_PATH, which .ci/run installs.

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

const mqttJS = `
const [url, ca, version] = process.argv.slice(1);
require("mqtt").connectAsync(url, { ca: require("fs").readFileSync(ca), protocolVersion: +version, protocolId: version === "3" ? "MQIsdp" : "MQTT" }, false).then(async client => {
	const payload = require("crypto").randomBytes(300000);
	await client.subscribeAsync("t", { qos: 2 });
	for (const qos of [0, 1, 2]) {
		const got = new Promise(resolve => client.once("message", (_, p) => resolve(p)));
		await client.publishAsync("t", payload, { qos });
		console.log(payload.equals(await got));
	}
	await client.endAsync();
});`

func TestMQTTJS(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		ca := testcert.NewCA(t, "root")
		s := Serve(t, withServerCert(ca, "--listen", "ws://127.0.0.1:0", "--listen", "wss://127.0.0.1:0")...)
		for _, url := range []string{"ws://" + s.Addrs[1], "wss://" + s.Addrs[2] + "/mqtt"} {
			for _, version := range []string{"3", "4", "5"} {
				if output, status := Execute(t, "node", "-e", mqttJS, url, ca.File(), version); status != 0 || output != "true\ntrue\ntrue\n" {
					t.Errorf("%s, level %s: status %d: %s", url, version, status, output)
				}
			}
		}
		s.Stop()
		if s.CountLog("incident") > 0 {
			t.Error("there were incidents")
		}
	})
}

func TestThroughHAProxy(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		ca := testcert.NewCA(t, "root")
		s := Serve(t, withServerCert(ca, "--log-level", "debug", "--proxy-from", "127.0.0.1", "--listen", "tls://127.0.0.1:0")...)
		config, haproxy := "defaults\n mode tcp\n timeout connect 5s\n timeout client 1m\n timeout server 1m\n", exec.CommandContext(t.Context(), "haproxy", "-db", "-f")
		behind := s.Addrs
		s.Addrs = nil
		for i, c := range []struct{ to, header string }{{behind[0], "send-proxy-v2"}, {behind[0], "send-proxy"}, {behind[1], "send-proxy-v2"}} {
			ln, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
			Must(t, err)
			file, err := ln.File()
			Must(t, err)
			t.Cleanup(func() { _, _ = ln.Close(), file.Close() })
			haproxy.ExtraFiles, s.Addrs = append(haproxy.ExtraFiles, file), append(s.Addrs, ln.Addr().String())
			config += fmt.Sprintf("listen l%d\n bind fd@%d\n server weir %s %s check inter 100ms\n", i, 3+i, c.to, c.header)
		}
		haproxy.Args, haproxy.Stderr = append(haproxy.Args, WriteFile(t, filepath.Join(t.TempDir(), "haproxy.cfg"), "global\n maxconn 50\n"+config)), os.Stderr
		Must(t, haproxy.Start())
		t.Cleanup(func() { _ = haproxy.Wait() })

		clients := []*mqtttest.Client{s.SendConnectTLS(2, ca.ClientConfig(nil), "")}
		for _, s.Addr = range s.Addrs[:2] {
			clients = append(clients, s.SendConnect("", mqtttest.Version(mqtt.V311)))
		}
		for _, c := range clients {
			c.Expect("CONNACK 0x00")
			c.Publish("t", "", 1)
			s.AwaitLog(`"msg":"connected"`, `"remote":"`+c.LocalAddr().String()+`"`)
		}
		if s.CountLog("incident") > 0 {
			t.Error("health checks were logged as incidents")
		}
	})
}
