package core_test

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
	"github.com/weirmq/weir/netio/memory"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, config core.Config) *core.Broker {
	t.Helper()
	config.Logger = slog.New(slog.DiscardHandler)
	if config.DataDir == "" {
		config.DataDir = t.TempDir()
	}
	b, err := core.New(config)
	must(t, err)
	t.Cleanup(func() { must(t, b.Close()) })
	return b
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("want an error with %q, got %v", part, err)
	}
}

func TestTheProgramAndItsClientsExchangeMessages(t *testing.T) {
	driver, dir := memory.New(2), t.TempDir()
	b := start(t, core.Config{Driver: driver, DataDir: dir})
	_, err := b.Listen("devices")
	must(t, err)
	conn, err := driver.Dial("devices")
	must(t, err)
	c := mqtttest.Wrap(t, conn, mqtt.V5)
	c.Send(mqtttest.Raw(mqtttest.NewConnect("a").Append(nil)))
	c.Expect("CONNACK 0x00")
	c.Subscribe("$SYS/#", 2)
	must(t, b.Publish(t.Context(), core.Message{Topic: "$SYS/mine", Payload: []byte("x"), QoS: 2, Properties: mqtttest.Int(mqtt.MessageExpiry, 9)}))
	c.Receive(`$SYS/mine "x" qos=2 id=1 expiry=*`)
	c.Retain("t", "kept", 1, mqtt.Properties{}.AddUser("k", "v"))
	c.Disconnect()
	must(t, b.Close())

	b = start(t, core.Config{DataDir: dir})
	sub, err := b.Subscribe(t.Context(), "#")
	must(t, err)
	m, err := sub.Next(t.Context())
	if user, _ := m.Properties.Get(mqtt.UserProperty); err != nil || m.Topic != "t" || !m.Retain || string(user.Value) != "v" {
		t.Errorf("%+v, %v", m, err)
	}
	must(t, sub.Close())
}

func TestSubscriptionEnds(t *testing.T) {
	b := start(t, core.Config{})
	sub, err := b.Subscribe(t.Context(), "t")
	must(t, err)
	short, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if _, err := sub.Next(short); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatal(err)
	}
	for range 3000 { // more than the window holds, so this passes only if Next acknowledges
		must(t, b.Publish(t.Context(), core.Message{Topic: "t", QoS: 1}))
		_, err = sub.Next(t.Context())
		must(t, err)
	}
	go b.Close()
	_, nextErr := sub.Next(t.Context())
	_, subscribeErr := b.Subscribe(t.Context(), "t")
	_, listenErr := b.Listen("127.0.0.1:0")
	for _, err := range []error{nextErr, subscribeErr, listenErr, b.Publish(t.Context(), core.Message{Topic: "t"})} {
		if !errors.Is(err, core.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestBadArguments(t *testing.T) {
	b := start(t, core.Config{})
	for want, m := range map[string]core.Message{
		"is empty":        {},
		"wildcard":        {Topic: "a/+"},
		"no QoS 3":        {Topic: "t", QoS: 3},
		"200 levels":      {Topic: strings.Repeat("/", 200)},
		"the limit is":    {Topic: "t", Payload: make([]byte, 16<<20)},
		"not allowed":     {Topic: "t", Properties: mqtttest.Int(mqtt.SessionExpiry, 1)},
		"to a connection": {Topic: "t", Properties: mqtttest.Int(mqtt.TopicAlias, 1)},
	} {
		wantError(t, b.Publish(t.Context(), m), want)
	}
	for filter, want := range map[string]string{"a/#/b": "misplaced", strings.Repeat("/", 200): "200 levels"} {
		_, err := b.Subscribe(t.Context(), filter)
		wantError(t, err, want)
	}
	_, err := core.New(core.Config{})
	wantError(t, err, "no data folder")
	_, err = core.New(core.Config{DataDir: t.TempDir(), Limits: &core.Limits{}})
	wantError(t, err, "Limits.MaxPacketSize must be at least")
}

func TestListen(t *testing.T) {
	b := start(t, core.Config{})
	for _, address := range []string{":0", "0.0.0.0:0", "tcp://[::]:0"} {
		if _, err := b.Listen(address); !errors.Is(err, core.ErrExposed) {
			t.Errorf("%s: %v", address, err)
		}
	}
	taken, err := b.Listen("tcp://localhost:0")
	must(t, err)
	for address, want := range map[string]string{taken.String(): "already in use", "1883": "missing port", "gopher://x:1": "write HOST:PORT"} {
		_, err := b.Listen(address)
		wantError(t, err, want)
	}

	path := filepath.Join(t.TempDir(), "s")
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	stale.SetUnlinkOnClose(false)
	must(t, stale.Close())
	_, err = b.Listen("unix://" + path)
	must(t, err)
	_, err = b.Listen("unix://" + path)
	wantError(t, err, "already in use")
}

func TestListenWith(t *testing.T) {
	b, ca := start(t, core.Config{SysInterval: time.Hour, Version: "7"}), testcert.NewCA(t, "root")
	secure := &tls.Config{
		Certificates: []tls.Certificate{ca.Server().TLS()}, ClientCAs: ca.Pool(),
		ClientAuth: tls.VerifyClientCertIfGiven,
	}
	for _, c := range []struct {
		address string
		config  core.ListenConfig
		want    string
	}{
		{"tls://127.0.0.1:0", core.ListenConfig{}, "needs a certificate"},
		{"ws://127.0.0.1:0", core.ListenConfig{TLS: secure}, "must begin with tls://"},
		{"127.0.0.1:0", core.ListenConfig{ByteRate: -1}, "negative"},
		{"tls://:0", core.ListenConfig{TLS: secure}, core.ErrExposed.Error()},
	} {
		_, err := b.ListenWith(c.address, c.config)
		wantError(t, err, c.want)
	}
	addr, err := b.ListenWith("tls://127.0.0.1:0", core.ListenConfig{TLS: secure, IdentityAsUsername: true})
	must(t, err)
	conn, err := tls.Dial("tcp", addr.String(), ca.ClientConfig(ca.Client("pump")))
	must(t, err)
	c := mqtttest.Wrap(t, conn, mqtt.V5)
	c.Send(mqtttest.Raw(mqtttest.NewConnect("a").Append(nil)))
	c.Expect("CONNACK 0x00")
	c.Subscribe("$SYS/broker/version", 0)
	c.Receive(`$SYS/broker/version "weir version 7" retain`)
}
