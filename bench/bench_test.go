package bench

import (
	"io"
	"log/slog"
	"net"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/bench/internal/scenario"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startBroker(t *testing.T) (*core.Broker, string) {
	t.Helper()
	b, err := core.New(core.Config{DataDir: t.TempDir(), Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() { must(t, b.Close()) })
	addr, err := b.Listen("127.0.0.1:0")
	must(t, err)
	return b, addr.String()
}

func TestEveryScenarioRunsAndCleansUp(t *testing.T) {
	b, addr := startBroker(t)
	for _, name := range scenario.Names() {
		opts := Options{Scenario: name, Parameters: "connect-rate=0", Addr: addr, Duration: 100 * time.Millisecond, Clients: 20}
		if runtime.GOOS == "linux" {
			opts.PID = os.Getpid()
		}
		before := b.Stats()
		r, err := Run(t.Context(), opts)
		must(t, err)
		after := b.Stats()
		if !r.Valid() || r.Sent != after.Received-before.Received || (r.ResidentBytes > 0) != (opts.PID != 0) {
			t.Errorf("%+v; the broker went from %+v to %+v", r, before, after)
		}
	}
	must(t, b.Close())
	if left := b.Stats().Sessions; left != 0 {
		t.Errorf("%d sessions are left", left)
	}
}

// meddle is a proxy that loses a connection's 10th delivery, doubles its 20th, and swaps its
// 30th and 31st.
func meddle(t *testing.T, broker string) string {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = ln.Close() })
	relay := func(client, server net.Conn) {
		defer client.Close()
		var held []byte
		for n, r := 0, mqtt.NewReader(server, 4096); ; {
			h, packet, err := r.Next()
			if err != nil {
				return
			}
			if h.Type == mqtt.PUBLISH {
				n++
			}
			switch packet = append([]byte(nil), packet...); n {
			case 10:
				packet = nil
			case 20:
				packet = append(packet, packet...)
			case 30:
				held, packet = packet, nil
			case 31:
				packet = append(packet, held...)
			}
			_, _ = client.Write(packet)
		}
	}
	go func() {
		for client, err := ln.Accept(); err == nil; client, err = ln.Accept() {
			if server, err := net.Dial("tcp", broker); err == nil {
				go relay(client, server)
				go io.Copy(server, client) //nolint:errcheck // it ends with the connection
			}
		}
	}()
	return ln.Addr().String()
}

func TestFaultsAreCounted(t *testing.T) {
	_, addr := startBroker(t)
	r, err := Run(t.Context(), Options{Scenario: "pairs0", Addr: meddle(t, addr), Parameters: "timeout=1s", Duration: 200 * time.Millisecond, Clients: 3})
	must(t, err)
	if r.Valid() || r.Lost != 3 || r.Duplicated != 3 || r.Reordered != 3 {
		t.Errorf("%+v", r)
	}
}

func TestBadOptions(t *testing.T) {
	for want, opts := range map[string]Options{
		"choose one of: pairs0": {Scenario: "pairs"},
		"duration":              {Scenario: "idle"},
		"process":               {Scenario: "idle", Addr: "127.0.0.1:22000", Duration: time.Second, PID: 1 << 30},
	} {
		if _, err := Run(t.Context(), opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}
