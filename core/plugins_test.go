package core_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func TestHooksApplyToListenersButNotToTheProgram(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	logger := slog.New(slog.DiscardHandler)
	chain := plugins.NewChain(logger)
	defer chain.Close()
	never := func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) { return hook.Deny(""), nil }
	hooks := hook.Hooks{AuthorizePublish: never, AuthorizeSubscribe: never, AuthorizeReceive: never}
	authorizer := plugins.Link{Name: "p", Plugin: plugins.Native(hooks, plugins.NativeOptions{})}
	check(chain.Set(authorizer))
	b, err := core.New(core.Config{DataDir: t.TempDir(), Plugins: chain, Logger: logger})
	check(err)
	defer b.Close()

	if _, err := b.Listen("0.0.0.0:0"); !errors.Is(err, core.ErrExposed) {
		t.Errorf("without an authenticator: %v", err)
	}
	hooks.Authenticate = func(context.Context, *hook.Client, *hook.Login) (hook.Verdict, error) { return hook.Deny(""), nil }
	check(chain.Set(plugins.Link{Name: "p", Plugin: plugins.Native(hooks, plugins.NativeOptions{})}))
	_, err = b.Listen("0.0.0.0:0")
	check(err)
	if err := chain.Set(authorizer); !errors.Is(err, plugins.ErrUnguarded) {
		t.Errorf("taking the authenticator away: %v", err)
	}

	sub, err := b.Subscribe(t.Context(), "t")
	check(err)
	defer sub.Close()
	check(b.Publish(t.Context(), core.Message{Topic: "t", Payload: []byte("own")}))
	if m, err := sub.Next(t.Context()); err != nil || string(m.Payload) != "own" {
		t.Errorf("got %+v, %v", m, err)
	}
}
