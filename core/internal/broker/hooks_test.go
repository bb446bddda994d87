package broker

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// runHooked runs a test twice: with hooks that answer on the event loops, and with hooks that answer on another
// goroutine.
func runHooked(t *testing.T, test func(*world), tweaks ...func(*Limits)) {
	t.Helper()
	for name, inline := range map[string]hook.Kind{"inline": ^hook.Events, "blocking": 0} {
		t.Run(name, func(t *testing.T) {
			run(t, func(w *world) {
				w.inline = inline
				test(w)
			}, tweaks...)
		})
	}
}

// install replaces the plugins, which are named p1, p2 and so on.
func (w *world) install(hooks ...hook.Hooks) {
	w.Helper()
	for _, node := range w.nodes() {
		var links []plugins.Link
		for i, h := range hooks {
			links = append(links, plugins.Link{Name: fmt.Sprint("p", i+1), Plugin: plugins.Native(h, plugins.NativeOptions{Inline: w.inline})})
		}
		w.must(node.hooks.Set(links...))
	}
}

func (w *world) restartWithPolicy(policy Policy) {
	w.stop()
	w.policy = policy
	w.start()
}

type authenticator = func(context.Context, *hook.Client, *hook.Login) (hook.Verdict, error)

func onLogin(f func(*hook.Client, *hook.Login) hook.Verdict) authenticator {
	return func(_ context.Context, c *hook.Client, l *hook.Login) (hook.Verdict, error) { return f(c, l), nil }
}

// allowAnyone authenticates every client, and sets the attribute "role" to the client's password.
var allowAnyone = hook.Hooks{Authenticate: onLogin(func(c *hook.Client, l *hook.Login) hook.Verdict {
	c.Attributes.Add("role", string(l.Password))
	return hook.Allow()
})}

// denySecrets denies topics that contain "secret", unless the client's role is "spy". It returns an error for topics that
// contain "bug".
func denySecrets(_ context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
	switch role, _ := c.Attributes.Get("role"); {
	case strings.Contains(a.Topic, "bug"):
		return hook.Allow(), errors.New("a bug")
	case strings.Contains(a.Topic, "secret") && role != "spy":
		return hook.Deny("spies only"), nil
	}
	return hook.Pass(), nil
}

// flakyPlugin is an authorization hook that allows everything, but is unavailable while down is set.
type flakyPlugin struct {
	down atomic.Bool
}

func (f *flakyPlugin) authorize(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) {
	if f.down.Load() {
		return hook.Pass(), plugins.ErrUnavailable
	}
	return hook.Pass(), nil
}

// gate blocks the hooks that call wait until the test closes opened. entered tells the test that a hook has arrived.
type gate struct{ entered, opened chan struct{} }

func newGate() *gate { return &gate{make(chan struct{}, 1), make(chan struct{})} }

func (g *gate) wait() {
	select {
	case g.entered <- struct{}{}:
	default:
	}
	<-g.opened
}

func (g *gate) authorize(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) {
	g.wait()
	return hook.Pass(), nil
}
