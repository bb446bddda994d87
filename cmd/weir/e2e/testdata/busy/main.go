// Command busy is a plugin that has the authorization, transform and event hooks, keeps state, and denies nothing. It
// appends its setting "generation" to the payloads of topics that end in /stamp.
package main

import (
	"context"
	"time"

	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func init() { guest.Register(setup) }
func main() { guest.Main() }

func setup(host hook.Host) (hook.Hooks, error) {
	generation, _ := host.Setting("generation")
	pass := func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) { return hook.Pass(), nil }
	note := func(_ context.Context, c *hook.Client, _ *hook.Event) error {
		if _, err := host.Increment(c.ID, 1, time.Second); err != nil {
			return err
		}
		return host.Count("events", 1)
	}
	return hook.Hooks{
		AuthorizePublish: pass, AuthorizeSubscribe: pass, AuthorizeReceive: pass,
		Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
			m.Payload = []byte(string(m.Payload) + " " + generation)
			return hook.Pass(), nil
		},
		Filters:   []string{"#/stamp"},
		Connected: note, Disconnected: note, Subscribed: note, Unsubscribed: note, Dropped: note,
	}, nil
}
