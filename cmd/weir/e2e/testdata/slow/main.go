// Command slow is a plugin that allows everything, but takes the time in its setting "delay" for each call of the user "slow".
// As a process it sleeps for that time. As a Wasm module, which cannot sleep, it computes.
package main

import (
	"context"
	"runtime"
	"time"

	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func init() { guest.Register(setup) }
func main() { guest.Main() }

func setup(host hook.Host) (hook.Hooks, error) {
	setting, _ := host.Setting("delay")
	delay, err := time.ParseDuration(setting)
	authorize := func(_ context.Context, c *hook.Client, _ *hook.Access) (hook.Verdict, error) {
		for end := time.Now().Add(delay); c.Username == "slow" && time.Now().Before(end); {
			if runtime.GOARCH != "wasm" {
				time.Sleep(delay)
			}
		}
		return hook.Allow(), nil
	}
	return hook.Hooks{
		Authenticate: func(ctx context.Context, c *hook.Client, _ *hook.Login) (hook.Verdict, error) {
			return authorize(ctx, c, nil)
		},
		AuthorizePublish: authorize, AuthorizeSubscribe: authorize, AuthorizeReceive: authorize,
	}, err
}
