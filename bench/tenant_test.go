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

// BenchmarkTenant passes messages through a whole broker, without sockets. With many topics, no
// verdict stays cached, so each message costs a call of the publish hook and a call of the receive
// hook. Run make plugins first.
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

// fakeDriver is a driver with one connection, whose event loop is the benchmark itself. So only the
// work of the broker and the plugin is timed.
type fakeDriver struct {
	netio.Conn
	handler netio.Handler
	woken   chan struct{}
	written int
}

func (w *fakeDriver) Listen(_, _ string, accept func(netio.Conn) netio.Handler) (netio.Listener, error) {
	w.handler = accept(fakeConn{w})
	return w, nil
}

func (*fakeDriver) Addr() net.Addr       { return &net.TCPAddr{} }
func (*fakeDriver) RemoteAddr() net.Addr { return &net.TCPAddr{} }
func (*fakeDriver) Loops() int           { return 1 }
func (*fakeDriver) Loop() int            { return 0 }
func (*fakeDriver) Pause()               {}
func (*fakeDriver) Resume()              {}
func (*fakeDriver) Close() error         { return nil }

// fakeConn is the connection of a fakeDriver. It is a separate type because the Close methods of a
// driver and a connection differ.
type fakeConn struct{ *fakeDriver }

func (fakeConn) Close() {}

func (w *fakeDriver) Wake() {
	select {
	case w.woken <- struct{}{}:
	default:
	}
}

func (w *fakeDriver) Write(bufs [][]byte) (n int) {
	for _, buf := range bufs {
		n += len(buf)
	}
	w.written += n
	return n
}

// exchange sends input, and runs the loop until the broker has written answer bytes.
func (w *fakeDriver) exchange(input []byte, answer int) {
	w.written = 0
	for w.handler.OnData(input); w.written < answer; w.handler.OnWake() {
		<-w.woken
	}
}

func benchmarkTenant(b *testing.B, build string, topics int) {
	logger, w := slog.New(slog.NewTextHandler(b.Output(), nil)), &fakeDriver{woken: make(chan struct{}, 1)}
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
