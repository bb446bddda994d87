// Package plugintest checks that the results which a chain gives to the broker are valid, whatever
// a plugin has done. It shares no code with the chain's own validation.
package plugintest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// NewChain returns a chain that formats its log lines and then discards them.
func NewChain(tb testing.TB) *plugins.Chain {
	chain := plugins.NewChain(slog.New(slog.NewTextHandler(io.Discard, &slog.HandlerOptions{Level: slog.LevelDebug}))) //nolint:sloglint // the lines must be formatted
	tb.Cleanup(chain.Close)
	return chain
}

// Kind maps any number to a single hook.
func Kind(n uint8) hook.Kind { return 1 << (n % 10) }

// Call returns a call in which every field is set.
func Call(kind hook.Kind) *plugins.Call {
	pairs := hook.Pairs{{Name: "k", Value: "vv"}}
	return &plugins.Call{Call: hook.Call{
		Kind:   kind,
		Client: &hook.Client{ID: "id", Username: "user", Address: "address", Listener: "listener", Certificate: "cn", Version: 5, Attributes: pairs},
		Login: &hook.Login{
			Password: []byte("secret"), CleanStart: true, KeepAlive: 60, SessionExpiry: 1 << 31, UserProperties: pairs,
			Method: "method", Data: []byte("data"), Reauthentication: true, State: []byte("state"), Expires: time.UnixMilli(77),
		},
		Access: hook.Access{Topic: "access", Group: "group", QoS: 2, Retain: true, Will: true, Size: 99, Granted: true},
		Message: hook.Message{Topic: "message", Payload: []byte("payload"), QoS: 1, Retain: true, Properties: hook.Properties{
			ContentType: "type", ResponseTopic: "reply", CorrelationData: []byte("corr"), User: pairs, Expiry: 30, Expires: true, UTF8: true,
		}},
		Event: &hook.Event{Time: time.UnixMilli(88), Resumed: true, Topic: "event", QoS: 1, Cause: "cause", Group: "shared"},
	}}
}

// Ask submits calls to a chain, and waits for the answers.
func Ask(chain *plugins.Chain, calls ...*plugins.Call) {
	done := make(chan struct{})
	chain.Submit(calls, func() { close(done) })
	<-done
}

// CheckAnswer checks a [Call] that a chain has answered.
func CheckAnswer(tb testing.TB, c *plugins.Call) {
	tb.Helper()
	switch d := c.Verdict.Decision; {
	case c.Err != nil && d != hook.Denied, d > hook.Dropped, d == hook.Dropped && c.Kind != hook.Transform, d == hook.Challenged && c.Kind != hook.Authenticate:
		tb.Fatalf("%v ends in %v, with the error %v", c.Kind, d, c.Err)
	case d == hook.Denied, d == hook.Dropped:
		return
	}
	want := Call(c.Kind).Call
	want.Access.Granted = c.Access.Granted
	switch c.Kind {
	case hook.Authenticate:
		want.Client.Username, want.Client.Attributes = c.Client.Username, c.Client.Attributes
		want.Login.State, want.Login.Reply, want.Login.Expires = c.Login.State, c.Login.Reply, c.Login.Expires
		if !isText(c.Client.Username) || !areTexts(c.Client.Attributes) || len(c.Login.Reply) > maxText || len(c.Login.State) > maxText {
			tb.Fatalf("the login is invalid: %+v, %+v", c.Client, c.Login)
		}
	case hook.AuthorizeSubscribe:
		want.Access.QoS = min(want.Access.QoS, c.Access.QoS)
	case hook.Transform:
		want.Message = c.Message
		checkMessage(tb, &c.Message)
	}
	if !reflect.DeepEqual(c.Call, want) {
		tb.Fatalf("%v has changed what is not its own: %+v, %+v, %+v", c.Kind, c.Call, c.Client, c.Login)
	}
}

const maxText = 65535

func isText(s string) bool {
	return len(s) <= maxText && utf8.ValidString(s) && !strings.Contains(s, "\x00")
}

func areTexts(pairs hook.Pairs) bool {
	for _, p := range pairs {
		if !isText(p.Name) || !isText(p.Value) {
			return false
		}
	}
	return true
}

func checkMessage(tb testing.TB, m *hook.Message) {
	p := &m.Properties
	if m.Topic == "" || !isText(m.Topic) || !isText(p.ResponseTopic) || strings.ContainsAny(m.Topic+p.ResponseTopic, "+#") || m.QoS > 2 ||
		!isText(p.ContentType) || len(p.CorrelationData) > maxText || !areTexts(p.User) || len(bytes.Clone(m.Payload)) > maxPayload {
		tb.Errorf("no client could have published %+v", m)
	}
}

const maxPayload = 100_000

// broker records the messages that plugins publish.
type broker struct{ messages []*hook.Message }

// Vet implements plugins.Broker.
func (*broker) Vet(m *hook.Message) error {
	if len(m.Payload) > maxPayload {
		return errors.New("the payload is too large")
	}
	return nil
}

// Publish implements plugins.Broker.
func (b *broker) Publish(_ context.Context, m *hook.Message) error {
	b.messages = append(b.messages, m)
	return nil
}

// Attach attaches a fake broker to a chain. The function that it returns detaches the broker, and
// checks the messages that plugins have published.
func Attach(tb testing.TB, chain *plugins.Chain) (check func()) {
	tb.Helper()
	b := new(broker)
	detach, err := chain.Attach(b)
	if err != nil {
		tb.Fatal(err)
	}
	return func() {
		detach()
		for _, m := range b.messages {
			checkMessage(tb, m)
		}
	}
}
