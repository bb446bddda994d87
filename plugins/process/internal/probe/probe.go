// Package probe is the plugin of the conformance test. It uses every hook, field and host function,
// and writes what it saw to its state, under the key "journal".
package probe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

type probe struct{ host hook.Host }

// Setup returns the plugin's hooks.
func Setup(host hook.Host) (hook.Hooks, error) {
	p := probe{host}
	return hook.Hooks{
		Authenticate: p.authenticate, Methods: []string{"ROUNDS", "OTHER"}, Stable: hook.AuthorizeReceive,
		AuthorizePublish: p.authorize("publish"), AuthorizeSubscribe: p.authorize("subscribe"), AuthorizeReceive: p.authorize("receive"),
		Transform: p.transform, Filters: []string{"#", "#/raw"},
		Connected: p.event("connected"), Disconnected: p.event("disconnected"), Subscribed: p.event("subscribed"),
		Unsubscribed: p.event("unsubscribed"), Dropped: p.event("dropped"),
	}, nil
}

func (p probe) note(format string, args ...any) {
	journal, _ := p.host.Get("journal")
	if err := p.host.Set("journal", fmt.Appendf(bytes.Clone(journal), format+"\n", args...), 0); err != nil {
		panic(err)
	}
}

// Login formats a login as text. It writes Expires in milliseconds, so that every build of the
// plugin gives the same text.
func Login(l hook.Login) string {
	expires := "never"
	if !l.Expires.IsZero() {
		expires = fmt.Sprint(max(l.Expires.UnixMilli(), 1))
	}
	l.Expires = time.Time{}
	return fmt.Sprintf("%+v password=%t expires=%s", l, l.Password != nil, expires)
}

// verdict returns the verdict or the error that word names, or panics if word is "panic".
func verdict(word string) (hook.Verdict, error) {
	switch word {
	case "allow":
		return hook.Allow(), nil
	case "deny":
		return hook.Deny("why \xff").WithCode(hook.CodeQuotaExceeded).WithNote("more"), nil
	case "drop":
		return hook.Drop().WithNote("gone"), nil
	case "challenge":
		return hook.Challenge(), nil
	case "nonsense":
		return hook.Verdict{Decision: 9}, nil
	case "error":
		return hook.Allow(), errors.New("it went wrong")
	case "mute":
		return hook.Allow(), errors.New("")
	case "panic":
		panic("it blew up")
	}
	return hook.Pass(), nil
}

func (p probe) authenticate(_ context.Context, c *hook.Client, l *hook.Login) (hook.Verdict, error) {
	p.note("authenticate %+v %s", *c, Login(*l))
	switch c.ID {
	case "change":
		c.Username, c.Attributes[0].Value, c.Address = "renamed", "in place", "ignored"
		c.Attributes.Add("role", "")
		l.Reply, l.Expires = []byte("welcome"), time.UnixMilli(4102444800123)
		return hook.Allow(), nil
	case "clear":
		c.Username, c.Attributes, l.Expires = "", nil, time.Time{}
	case "epoch":
		l.Expires = time.Unix(0, 0)
	case "garble":
		c.Username = "\xff"
	case "rounds":
		l.State, l.Reply = append(l.State, l.Data...), []byte{0, 0xff}
		return hook.Challenge(), nil
	}
	return verdict(c.ID)
}

func (p probe) authorize(name string) func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) {
	return func(ctx context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
		p.note("%s %+v %+v", name, *c, *a)
		switch a.Topic {
		case "lower":
			if name == "subscribe" {
				a.QoS = 0
			}
		case "raise":
			a.QoS = 2
		case "scribble":
			c.Username, c.Attributes[0].Value = "ignored", "ignored"
		case "host":
			p.useHost(ctx)
		}
		return verdict(a.Topic)
	}
}

func (p probe) transform(_ context.Context, c *hook.Client, m *hook.Message) (hook.Verdict, error) {
	p.note("transform %+v %+v", *c, *m)
	switch word := m.Topic; word {
	case "change":
		*m = hook.Message{Topic: "new", Payload: []byte("new"), QoS: 2 - m.QoS, Retain: !m.Retain, Properties: hook.Properties{
			ContentType: "new", ResponseTopic: "new", CorrelationData: []byte{0xff},
			User: hook.Pairs{{Name: "a"}, {Name: "a", Value: "2"}, {}}, Expires: true, UTF8: !m.Properties.UTF8,
		}}
	case "clear":
		*m = hook.Message{Topic: word}
	case "payload":
		m.Payload[0]++
	case "correlation":
		m.Properties.CorrelationData[0]++
	case "pair":
		m.Properties.User[0].Value = "in place"
	case "garble":
		m.Topic = "\xff"
	case "garble-pair":
		m.Properties.User.Add("\xc0", "")
	case "qos":
		m.QoS = 3
	default:
		return verdict(word)
	}
	return hook.Pass(), nil
}

func (p probe) event(name string) func(context.Context, *hook.Client, *hook.Event) error {
	return func(ctx context.Context, c *hook.Client, e *hook.Event) error {
		rest := *e
		rest.Time = time.Time{}
		p.note("%s %+v %d %+v", name, *c, e.Time.UnixMilli(), rest)
		p.note("published: %s", kind(p.host.Publish(ctx, hook.Message{Topic: name})))
		_, err := verdict(c.ID)
		return err
	}
}

func (p probe) useHost(ctx context.Context) {
	h := p.host
	for _, key := range []string{"short", "empty", "long", "missing"} {
		value, found := h.Setting(key)
		p.note("setting %s: %q %t", key, value, found)
	}
	for level := range hook.Error + 2 {
		h.Log(level, fmt.Sprint("level ", level))
	}

	get := func(key string) {
		value, found := h.Get(key)
		p.note("get %q: %q %t", key, value, found)
	}
	increment := func(key string, delta int64, ttl time.Duration) {
		sum, err := h.Increment(key, delta, ttl)
		p.note("increment %s: %d %s", key, sum, kind(err))
	}
	for _, value := range []string{"", "text\xff", strings.Repeat("long", 500)} {
		p.note("set: %s", kind(h.Set("\xff", []byte(value), time.Hour)))
		get("\xff")
	}
	increment("\xff", 1, 0)
	h.Delete("\xff")
	get("\xff")
	p.note("set: %s, %s", kind(h.Set("k", nil, -1)), kind(h.Set("k", make([]byte, 2<<20), 0)))
	increment("n", -1<<40, time.Hour)
	increment("n", 1, 0)
	increment("m", 1, -time.Second)
	get("n")

	p.note("count: %s, %s, %s", kind(h.Count("calls", 2)), kind(h.Count("calls", 1<<40)), kind(h.Count("a b", 1)))
	for _, m := range []hook.Message{{Topic: "out", Payload: []byte{0, 0xff}, QoS: 1, Retain: true}, {Topic: "#"}, {Topic: "\xff"}, {Topic: "out", QoS: 3}} {
		p.note("publish: %s", kind(h.Publish(ctx, m)))
	}
}

// kind returns an error's text without its details, which the Wasm ABI does not carry.
func kind(err error) string {
	for _, sentinel := range []error{hook.ErrFull, hook.ErrInvalid, hook.ErrForbidden} {
		if errors.Is(err, sentinel) {
			return sentinel.Error()
		}
	}
	return fmt.Sprint(err)
}
