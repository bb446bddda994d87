// Command ratelimit is a Weir plugin that limits how many messages a client may publish.
//
//	weir serve --plugin ratelimit.wasm,limit=100,window=1s,per=client
//
// The settings are:
//
//	limit   the number of messages that are allowed in a window; required
//	window  the length of a window, which starts with its first message; the default is 1s
//	per     "client" (the default), or "user" to count all of a user's clients together. Anonymous
//	        clients are always counted separately.
//
// The counter "limited" counts the refused messages.
package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func init() { guest.Register(setup) }
func main() { guest.Main() }

type limiter struct {
	host    hook.Host
	limit   int64
	window  time.Duration
	perUser bool
}

func setup(host hook.Host) (hook.Hooks, error) {
	setting := func(key, fallback string) string {
		value, _ := host.Setting(key)
		return cmp.Or(value, fallback)
	}
	limit, err := strconv.ParseInt(setting("limit", ""), 10, 64)
	if err != nil || limit < 1 {
		return hook.Hooks{}, fmt.Errorf("the setting limit must be a number above 0, not %q", setting("limit", ""))
	}
	window, err := time.ParseDuration(setting("window", "1s"))
	if err != nil || window <= 0 {
		return hook.Hooks{}, fmt.Errorf("the setting window must be a time such as 10s, not %q", setting("window", ""))
	}
	per := setting("per", "client")
	if per != "client" && per != "user" {
		return hook.Hooks{}, fmt.Errorf("the setting per must be client or user, not %q", per)
	}
	l := &limiter{host: host, limit: limit, window: window, perUser: per == "user"}
	return hook.Hooks{AuthorizePublish: l.authorize}, nil
}

// authorize never returns Allow, because being within the limit must not grant a topic.
func (l *limiter) authorize(_ context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
	if a.Will { // or a client over its limit could not connect, and would lose its will
		return hook.Pass(), nil
	}
	key := "client/" + c.ID
	if l.perUser && c.Username != "" {
		key = "user/" + c.Username
	}
	// The count is kept in the host's state, so all instances share it, and reconnecting does not reset it.
	n, err := l.host.Increment(key, 1, l.window)
	if err != nil || n <= l.limit {
		return hook.Pass(), err
	}
	return hook.Deny("too many messages").WithCode(hook.CodeQuotaExceeded), l.host.Count("limited", 1)
}
