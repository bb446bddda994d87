package main

import (
	"context"
	"reflect"
	"testing"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func load(t *testing.T, token string) (hook.Hooks, error) {
	chain := plugins.NewChain(nil)
	t.Cleanup(chain.Close)
	return setup(chain.Host("tenant", plugins.HostOptions{Settings: map[string]string{"token": token}}))
}

func TestWithoutATokenAllAreRefused(t *testing.T) {
	hooks, _ := load(t, "")
	if v, err := hooks.Authenticate(t.Context(), &hook.Client{Username: "acme"}, &hook.Login{}); v.Decision != hook.Denied || err != nil {
		t.Errorf("got %+v, %v", v, err)
	}
}

func TestAuthenticate(t *testing.T) {
	hooks, _ := load(t, "secret")
	for login, admitted := range map[[2]string]bool{
		{"acme", "secret"}: true, {"a$", "secret"}: true, {"acme", "secre"}: false, {"acme", "secrets"}: false, {"acme", ""}: false,
		{"", "secret"}: false, {"a/b", "secret"}: false, {"+", "secret"}: false, {"a#", "secret"}: false, {"$SYS", "secret"}: false,
	} {
		want := hook.Deny("bad user name or password").WithCode(0x86)
		if admitted {
			want = hook.Allow()
		}
		if got, err := hooks.Authenticate(t.Context(), &hook.Client{Username: login[0]}, &hook.Login{Password: []byte(login[1])}); got != want || err != nil {
			t.Errorf("%q: got %+v, %v", login, got, err)
		}
	}
}

func TestAuthorize(t *testing.T) {
	hooks, _ := load(t, "secret")
	for access, allowed := range map[[2]string]bool{
		{"acme", "acme/a"}: true, {"acme", "acme/#"}: true, {"acme", "acme/"}: true,
		{"acme", "acme"}: false, {"acme", "acmes/a"}: false, {"acme", "#"}: false, {"acme", "+/a"}: false, {"acme", "/a"}: false, {"", "/a"}: false,
	} {
		want := hook.Deny("outside the tenant's topics")
		if allowed {
			want = hook.Allow()
		}
		for _, authorize := range []func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error){
			hooks.AuthorizePublish, hooks.AuthorizeSubscribe, hooks.AuthorizeReceive,
		} {
			if got, err := authorize(t.Context(), &hook.Client{Username: access[0]}, &hook.Access{Topic: access[1]}); got != want || err != nil {
				t.Errorf("%q: got %+v, %v", access, got, err)
			}
		}
	}
}

func TestTransform(t *testing.T) {
	hooks, _ := load(t, "secret")
	for payload, json := range map[string]string{"\x0a\x1b": `{"hex":"0a1b"}`, "": `{"hex":""}`} {
		m := hook.Message{Topic: "acme/raw/raw", Payload: []byte(payload), QoS: 1, Retain: true, Properties: hook.Properties{ContentType: "x"}}
		want := m
		want.Topic, want.Payload = "acme/raw/json", []byte(json)
		if v, err := hooks.Transform(t.Context(), &hook.Client{}, &m); v != hook.Pass() || err != nil || !reflect.DeepEqual(m, want) {
			t.Errorf("got %+v, %+v, %v", m, v, err)
		}
	}
}
