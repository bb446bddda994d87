package main

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func newHost(t *testing.T, settings map[string]string) *plugins.Host {
	chain := plugins.NewChain(nil)
	t.Cleanup(chain.Close)
	return chain.Host("ratelimit", plugins.HostOptions{Settings: settings})
}

func TestLimit(t *testing.T) {
	type step struct {
		after        time.Duration
		client, user string
		will, denied bool
	}
	for per, steps := range map[string][]step{
		"client": {
			{client: "a", user: "u"},
			{client: "a", will: true},
			{client: "a"},
			{client: "b", user: "u"},
			{client: "a", denied: true},
			{client: "a", will: true},
			{after: 59 * time.Second, client: "a", denied: true},
			{after: time.Second, client: "a"},
		},
		"user": {
			{client: "a", user: "u"},
			{client: "b", user: "u"},
			{client: "c", user: "u", denied: true},
			{client: "c", user: "v"},
			{client: "u"},
			{client: "u"},
			{client: "x"},
			{client: "u", denied: true},
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			host := newHost(t, map[string]string{"limit": "2", "window": "1m", "per": per})
			hooks, err := setup(host)
			if err != nil {
				t.Fatal(err)
			}
			for i, s := range steps {
				time.Sleep(s.after)
				want := hook.Pass()
				if s.denied {
					want = hook.Deny("too many messages").WithCode(0x97)
				}
				got, err := hooks.AuthorizePublish(t.Context(), &hook.Client{ID: s.client, Username: s.user}, &hook.Access{Will: s.will})
				if got != want || err != nil {
					t.Errorf("per %s, step %d: got %+v, %v", per, i, got, err)
				}
			}
			if n := host.Counters()["limited"]; n != 2 {
				t.Errorf("per %s: %d were counted", per, n)
			}
		})
	}
}

func TestBadSettings(t *testing.T) {
	for _, bad := range [][2]string{{"limit", ""}, {"limit", "0"}, {"limit", "many"}, {"window", "0s"}, {"window", "5"}, {"per", "topic"}} {
		settings := map[string]string{"limit": "1"}
		settings[bad[0]] = bad[1]
		if _, err := setup(newHost(t, settings)); err == nil || !strings.Contains(err.Error(), bad[0]) {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}
