package guest_test

import (
	"context"
	"errors"
	"strings"

	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// This plugin makes the topics under a prefix read-only.
func Example() {
	// In func init:
	guest.Register(func(host hook.Host) (hook.Hooks, error) {
		prefix, found := host.Setting("prefix")
		if !found {
			return hook.Hooks{}, errors.New("the setting prefix is required")
		}
		return hook.Hooks{
			AuthorizePublish: func(_ context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) {
				if strings.HasPrefix(a.Topic, prefix) {
					return hook.Deny("the topic is read-only"), nil
				}
				return hook.Pass(), nil
			},
		}, nil
	})

	// In func main:
	guest.Main()
}
