package bench

import (
	"crypto/tls"
	"encoding/json"
	"io"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/testcert"
)

// listenTLS adds a TLS listener that passes each handshake to observe. It returns the listener's
// address, and a configuration for its clients.
func listenTLS(t *testing.T, b *core.Broker, observe func(tls.ConnectionState)) (string, *tls.Config) {
	t.Helper()
	ca := testcert.NewCA(t, "root")
	addr, err := b.ListenWith("tls://127.0.0.1:0", core.ListenConfig{TLS: &tls.Config{
		Certificates:     []tls.Certificate{ca.Server().TLS()},
		VerifyConnection: func(state tls.ConnectionState) error { observe(state); return nil },
	}})
	must(t, err)
	return addr.String(), ca.ClientConfig(nil)
}

func TestScenariosRunOverTLS(t *testing.T) {
	b, _ := startBroker(t)
	addr, config := listenTLS(t, b, func(tls.ConnectionState) {})
	for _, spec := range []string{"workers,tls", "fleet,tls", "idle,tls", "storm,tls,persistent", "custom,payload=4MiB,qos=1,window=3"} {
		runClean(t, b, Options{Scenario: spec, Addr: addr, TLS: config, Clients: 2})
	}
	old := config.Clone()
	old.MaxVersion = tls.VersionTLS12
	runClean(t, b, Options{Scenario: "pingpong,tls", Addr: "tls://" + addr, TLS: old})
}

func TestCompareUsesTheTLSAddressOnlyForScenariosWithTLS(t *testing.T) {
	t.Parallel()
	b, plain := startBroker(t)
	var handshakes atomic.Int64
	secure, config := listenTLS(t, b, func(state tls.ConnectionState) {
		handshakes.Add(1)
		if state.Version != tls.VersionTLS13 || state.CurveID != tls.X25519 {
			t.Errorf("%s with %v", tls.VersionName(state.Version), state.CurveID)
		}
	})
	c, err := Compare(t.Context(), CompareOptions{
		Common:    Options{Duration: brief, TLS: config},
		Brokers:   []Broker{{Name: "a", Addr: plain, TLSAddr: secure, Version: "1"}},
		Scenarios: []string{"idle,clients=10", "idle,clients=2,tls"}, Rounds: 1,
	})
	must(t, err)
	text, err := json.Marshal(c)
	must(t, err)
	const want = 3 // the two clients, and the check that the broker is serving
	if !c.Valid() || handshakes.Load() != want || !strings.Contains(string(text), `"tls_address":"tls://`+secure) {
		t.Errorf("%d handshakes: %s", handshakes.Load(), text)
	}
}

func TestFailedHandshakesAreExplained(t *testing.T) {
	t.Parallel()
	b, plain := startBroker(t)
	secure, _ := listenTLS(t, b, func(tls.ConnectionState) {})
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer silent.Close()
	go func() {
		if conn, err := silent.Accept(); err == nil {
			_, _ = io.Copy(io.Discard, conn)
			_ = conn.Close()
		}
	}()
	// Run abandons the silent broker's handshakes on its caller's goroutine, which may be locked to a thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for want, opts := range map[string]Options{
		"give the broker's authority as --ca": {Addr: secure},
		"the TLS handshake failed":            {Addr: plain},
		"does not answer":                     {Addr: silent.Addr().String(), Parameters: "timeout=20ms"},
	} {
		opts.Scenario, opts.Duration = "pingpong,tls", brief
		_, err := Run(t.Context(), opts)
		wantError(t, err, want)
	}
}
