// Command ratelimit is a Weir plugin that bounds how many messages a client may publish.
//
//	weir serve --plugin ratelimit.wasm,limit=100,window=1s,per=client
//
// The settings are:
//
//	limit   messages in a window; required
//	window  how long a window lasts from its first message; 1s unless set
//	per     "client", unless set, or "user": all of a user's clients together. An anonymous client
//	        counts alone.
//
// The counter "limited" tells how many messages were refused.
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

// authorize passes, and never allows: being within the limit grants no topic.
func (l *limiter) authorize(_ context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
	if a.Will { // or a busy client could neither connect nor be mourned
		return hook.Pass(), nil
	}
	key := "client/" + c.ID
	if l.perUser && c.Username != "" {
		key = "user/" + c.Username
	}
	// The count is in the host's state, which all instances share and a reconnection does not reset.
	n, err := l.host.Increment(key, 1, l.window)
	if err != nil || n <= l.limit {
		return hook.Pass(), err
	}
	return hook.Deny("too many messages").WithCode(hook.CodeQuotaExceeded), l.host.Count("limited", 1)
}
