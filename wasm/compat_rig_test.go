package wasm_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/wasm"
)

// Every later release must pass the tests named Compat as they are, with testdata/compat as it is.
// So they use only exported names, and no helper of other tests.

func TestCompatFixtureIsUnchanged(t *testing.T) {
	for name, want := range map[string]string{
		"abi1.wat":  "4f5a0abc26fc97bbf5cdd58fc061921e1319923cce04bec97052d51a72833c6c",
		"abi1.wasm": "e9f28d84999bc6ff6b17b5d388a1e04fe3da5652acc98caf3cb4fcb4ab92bf66",
	} {
		content, err := os.ReadFile("testdata/compat/" + name)
		if got := fmt.Sprintf("%x", sha256.Sum256(content)); err != nil || got != want {
			t.Errorf("%s has the checksum %s (%v); restore it, since it stands for the plugins that users have built", name, got, err)
		}
	}
}

// fixture is testdata/compat/abi1.wasm in a chain, and the broker that the chain serves.
type fixture struct {
	plugin    plugins.Plugin
	chain     *plugins.Chain
	host      *plugins.Host
	log       bytes.Buffer // complete once the chain is closed
	published chan hook.Message
}

func tryFixture(t *testing.T, settings map[string]string, maxState int64) (*fixture, error) {
	binary, err := os.ReadFile("testdata/compat/abi1.wasm")
	if err != nil {
		return nil, err
	}
	f := &fixture{published: make(chan hook.Message, 16)}
	f.chain = plugins.NewChain(slog.New(slog.NewTextHandler(&f.log, &slog.HandlerOptions{Level: slog.LevelDebug})))
	t.Cleanup(f.chain.Close)
	detach, err := f.chain.Attach(f)
	if err != nil {
		return nil, err
	}
	t.Cleanup(detach)
	f.host = f.chain.Host("abi1", plugins.HostOptions{Settings: settings, MaxState: maxState})
	if f.plugin, err = wasm.Load(t.Context(), binary, f.host, wasm.Options{Instances: 1, Fuel: 10_000_000, Timeout: time.Hour}); err != nil {
		return nil, err
	}
	return f, f.chain.Set(plugins.Link{Name: "abi1", Plugin: f.plugin})
}

func loadFixture(t *testing.T, settings map[string]string, maxState int64) *fixture {
	t.Helper()
	f, err := tryFixture(t, settings, maxState)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func (*fixture) Vet(*hook.Message) error { return nil }

func (f *fixture) Publish(_ context.Context, m *hook.Message) error {
	f.published <- m.Clone()
	return nil
}

// run asks the plugin itself, having cleared what it saw before.
func (f *fixture) run(c *plugins.Call) *plugins.Call {
	f.forget()
	f.plugin.Run([]*plugins.Call{c})
	return c
}

// submit asks through the chain, which checks the answer. An event goes to the plugin itself.
func (f *fixture) submit(c *plugins.Call) *plugins.Call {
	if c.Kind&hook.Events != 0 {
		return f.run(c)
	}
	f.forget()
	done := make(chan struct{})
	f.chain.Submit([]*plugins.Call{c}, func() { close(done) })
	<-done
	return c
}

func stateKeys(letters string) (keys []string) {
	for _, letter := range letters {
		for n := range 40 {
			keys = append(keys, fmt.Sprintf("%c%02d", letter, n))
		}
	}
	return keys
}

func (f *fixture) forget() {
	for _, key := range stateKeys("chfnr") {
		f.host.Delete(key)
	}
}

func (f *fixture) value(key string) string {
	value, _ := f.host.Get(key)
	return string(value)
}

// saw returns what the module has written to the state under keys with these letters.
func (f *fixture) saw(letters string) string {
	var entries []string
	for _, key := range stateKeys(letters) {
		if value, found := f.host.Get(key); found {
			entries = append(entries, key+"="+string(value))
		}
	}
	return strings.Join(entries, " ")
}

// question has all that the broker gives to a hook. The module obeys the first letter of the client id.
func question(kind hook.Kind, id string) *plugins.Call {
	c := &plugins.Call{Call: hook.Call{Kind: kind, Client: &hook.Client{
		ID: id, Username: "zoë", Address: "peer", Listener: "door", Certificate: "cn", Version: 5, Attributes: hook.Pairs{{Name: "k", Value: "vv"}},
	}}}
	user := hook.Pairs{{Name: "u", Value: "1"}, {Name: "u", Value: "2"}}
	switch kind {
	case hook.Authenticate:
		c.Login = &hook.Login{
			Password: []byte("secret"), CleanStart: true, KeepAlive: 65535, SessionExpiry: 1<<32 - 1, UserProperties: user,
			Method: "COMPAT", Data: []byte("data"), State: []byte("state"), Expires: time.UnixMilli(77),
		}
	case hook.AuthorizePublish:
		c.Access = hook.Access{Topic: "a/b", QoS: 2, Retain: true, Size: 70000}
	case hook.AuthorizeSubscribe:
		c.Access = hook.Access{Topic: "a/#", Group: "group", QoS: 2}
	case hook.AuthorizeReceive:
		c.Access = hook.Access{Topic: "a/b"}
	case hook.Transform:
		c.Message = hook.Message{Topic: "a/raw", Payload: []byte("\x00\xff"), QoS: 1, Retain: true, Properties: hook.Properties{
			ContentType: "type", ResponseTopic: "reply", CorrelationData: []byte("corr"), User: user, Expiry: 30, Expires: true, UTF8: true,
		}}
	default:
		c.Event = new(map[hook.Kind]hook.Event{
			hook.EventConnected:    {Resumed: true},
			hook.EventDisconnected: {Cause: "it left"},
			hook.EventSubscribed:   {Topic: "a/#", QoS: 1},
			hook.EventUnsubscribed: {Topic: "a/#"},
			hook.EventDropped:      {Topic: "a/b", QoS: 2, Cause: "full", Group: "shared"},
		}[kind])
		c.Event.Time = time.UnixMilli(1 << 41)
	}
	return c
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %#v\nwant %#v", what, got, want)
	}
}
