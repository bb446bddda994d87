//go:build mosquitto

// These tests need mosquitto_pub and mosquitto_sub, which .ci/run installs.

package main

import (
	"net"
	"testing"
)

func TestMosquittoClients(t *testing.T) {
	host, port, err := net.SplitHostPort(serve(t).addr)
	must(t, err)
	client := func(program, version string, args ...string) string {
		t.Helper()
		output, status := execute(t, program, append([]string{"-h", host, "-p", port, "-V", version, "-q", "2"}, args...)...)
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
}
