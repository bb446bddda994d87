//go:build toolchains

package bench_test

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
	"github.com/weirmq/weir/wasm"
)

// BenchmarkTenant takes messages through a whole broker and back, without sockets. With many topics, no grant
// is remembered, so each message costs a publish call and a receive call. It needs make plugins.
func BenchmarkTenant(b *testing.B) {
	for _, topics := range []int{1, 64} {
		for _, build := range []string{"none", "rust.wasm", "c.wasm", "assemblyscript.wasm", "go.wasm", "process"} {
			b.Run(fmt.Sprintf("topics=%d/%s", topics, build), func(b *testing.B) { benchmarkTenant(b, build, topics) })
		}
	}
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func loadTenant(b *testing.B, chain *plugins.Chain, path string) {
	host := chain.Host("tenant", plugins.HostOptions{Settings: map[string]string{"token": "token"}})
	binary, err := os.ReadFile(path)
	must(b, err)
	var p plugins.Plugin
	if binary[0] == 0 {
		p, err = wasm.Load(b.Context(), binary, host, wasm.Options{})
	} else {
		p, err = process.Start(b.Context(), path, host, process.Options{})
	}
	must(b, err)
	must(b, chain.Set(plugins.Link{Name: "tenant", Plugin: p}))
}

// wire is a driver with one connection, whose event loop is the benchmark itself. So nothing is
// timed but the broker's work, and the plugin's.
type wire struct {
	netio.Conn
	handler netio.Handler
	woken   chan struct{}
	written int
}

func (w *wire) Listen(_, _ string, accept func(netio.Conn) netio.Handler) (netio.Listener, error) {
	w.handler = accept(wireConn{w})
	return w, nil
}

func (*wire) Addr() net.Addr       { return &net.TCPAddr{} }
func (*wire) RemoteAddr() net.Addr { return &net.TCPAddr{} }
func (*wire) Loops() int           { return 1 }
func (*wire) Loop() int            { return 0 }
func (*wire) Pause()               {}
func (*wire) Resume()              {}
func (*wire) Close() error         { return nil }

// wireConn has the other Close.
type wireConn struct{ *wire }

func (wireConn) Close() {}

func (w *wire) Wake() {
	select {
	case w.woken <- struct{}{}:
	default:
	}
}

func (w *wire) Write(bufs [][]byte) (n int) {
	for _, buf := range bufs {
		n += len(buf)
	}
	w.written += n
	return n
}

// exchange sends input, and runs the loop until that many bytes have come back.
func (w *wire) exchange(input []byte, answer int) {
	w.written = 0
	for w.handler.OnData(input); w.written < answer; w.handler.OnWake() {
		<-w.woken
	}
}

func benchmarkTenant(b *testing.B, build string, topics int) {
	logger, w := slog.New(slog.NewTextHandler(b.Output(), nil)), &wire{woken: make(chan struct{}, 1)}
	chain := plugins.NewChain(logger)
	defer chain.Close()
	if build != "none" {
		loadTenant(b, chain, "../bin/plugins/tenant-"+build)
	}
	broker, err := core.New(core.Config{DataDir: b.TempDir(), Plugins: chain, Driver: w, Logger: logger})
	must(b, err)
	defer broker.Close()
	_, err = broker.Listen("127.0.0.1:0")
	must(b, err)
	defer w.handler.OnClose()
	connect := mqtt.Connect{Version: mqtt.V311, ClientID: "c", CleanStart: true, Username: []byte("site"), Password: []byte("token")}
	subscribe := mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: "site/#"}}}
	const connack, suback = 4, 5
	w.exchange(subscribe.Append(connect.Append(nil), mqtt.V311), connack+suback)

	const batch = 128
	var packets []byte
	for i := range batch {
		packets = (&mqtt.Publish{Topic: fmt.Appendf(nil, "site/%d/temp", i%topics), Payload: make([]byte, 64)}).Append(packets, mqtt.V311)
	}
	b.ReportAllocs()
	b.ResetTimer()
	for sent := 0; sent < b.N; sent += batch {
		w.exchange(packets, len(packets))
	}
	b.StopTimer()
}
