package e2e

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/weirmq/weir/bench"
	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/testcert"
)

func TestBenchReportsABrokerThatDies(t *testing.T) {
	t.Parallel()
	s := Serve(t)
	watcher := s.SendConnect("watcher")
	watcher.Next()
	watcher.Subscribe("site/0/temp", 0)
	go func() {
		_, _ = watcher.TryNext()
		_ = s.Cmd.Process.Kill()
	}()
	output, status := Execute(t, Binary(), "bench", "durable", "--addr", "tcp://"+s.Addr, "--duration", "1s", "--clients", "1")
	s.Kill()
	if status != 1 || !strings.Contains(output, "disconnected    2") || !strings.Contains(output, "dropped connections") {
		t.Errorf("%d: %s", status, output)
	}
}

func TestBenchCommand(t *testing.T) {
	t.Parallel()
	ca := testcert.NewCA(t, "root")
	s := Serve(t, withServerCert(ca, "--listen", "wss://127.0.0.1:0", "--listen", "tls://127.0.0.1:0")...)
	for _, to := range [][]string{
		{"--addr", s.Addr}, {"--addr", "wss://" + s.Addrs[1], "--ca", ca.File()}, {"--addr", s.Addrs[2], "--tls", "--ca", ca.File()},
	} {
		output, status := Execute(t, Binary(), append([]string{"bench", "durable", "--duration", "200ms", "--clients", "5", "--json"}, to...)...)
		var result bench.Result
		if err := json.Unmarshal([]byte(output), &result); err != nil || status != 0 || !result.Valid() || result.Connections != 10 {
			t.Errorf("%d: %s", status, output)
		}
	}
}

func TestBenchFlags(t *testing.T) {
	t.Parallel()
	addr := "--addr=" + Serve(t).Addr
	for _, c := range []struct {
		args   string
		status int
		want   string
	}{
		{"list", 0, "omb-connect-large"},
		{addr + " durable,qos=2 --qos 0 --no-persistent --protocol 5 --payload 8 --clients 2 --duration 30ms", 0, "2 pairs, MQTT 5, QoS 2, 8 bytes, window"},
		{"run storm --persistent --clients 3 --duration 30ms " + addr, 0, "3 present, 0 lost"},
		{"pingpong --retain --duration 30ms " + addr, 0, "64 bytes, retained, window 1"},
		{"custom --tls --addr tcp://127.0.0.1:22000", 1, "write tls://"},
		{"compare custom --broker a=127.0.0.1:22000 --tls-addr a=ws://127.0.0.1:22000", 1, "write tls://"},
		{"custom --window 2 --batch 3 " + addr, 1, "a batch of 3 does not fit"},
		{"custom --prefix a,qos=1 " + addr, 1, "--prefix cannot have a comma"},
		{"compare custom", 2, "--broker"},
		{"compare custom --broker a", 1, "a name and an address"},
		{"compare custom --broker a=127.0.0.1:22000 --start b=true", 1, "the name of a --broker"},
		{"compare custom --broker a=127.0.0.1:22000 --html no/such/report.html", 1, "no such file"},
	} {
		output, status := Execute(t, Binary(), strings.Fields("bench "+c.args)...)
		if status != c.status || !strings.Contains(output, c.want) {
			t.Errorf("%s: %d: %s", c.args, status, output)
		}
	}
	output, _ := Execute(t, "sh", "-c", `ulimit -n 100 && exec "$0" bench pairs0 "$1"`, Binary(), addr)
	if !strings.Contains(output, "the limit is 100; raise ulimit -n") {
		t.Error(output)
	}
}
