package plugins_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// A program passes the chain to its broker in core.Config.Plugins. This example calls the chain directly.
func Example() {
	chain := plugins.NewChain(nil)
	defer chain.Close()
	ownTopics := plugins.Native(hook.Hooks{
		AuthorizePublish: func(_ context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
			if !strings.HasPrefix(a.Topic, "devices/"+c.ID+"/") {
				return hook.Deny("not your topic"), nil
			}
			return hook.Pass(), nil
		},
	}, plugins.NativeOptions{Inline: hook.AuthorizePublish})
	if err := chain.Set(plugins.Link{Name: "own-topics", Plugin: ownTopics}); err != nil {
		log.Print(err)
		return
	}

	call := plugins.Call{Call: hook.Call{Kind: hook.AuthorizePublish, Client: &hook.Client{ID: "17"}, Access: hook.Access{Topic: "devices/18/temp"}}}
	if chain.Try(&call) {
		fmt.Println(call.Verdict.Decision, "by", call.By+":", call.Verdict.Reason)
	}
	// Output: deny by own-topics: not your topic
}
