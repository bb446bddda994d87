package acl_test

import (
	"fmt"
	"log"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/acl"
	"github.com/weirmq/weir/sdk/go/hook"
)

func ExampleLoad() {
	rules, err := acl.Load("testdata/acl", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer rules.Close()

	// A program puts the plugin in its broker's chain, which makes calls like this one.
	call := &plugins.Call{Call: hook.Call{
		Kind: hook.AuthorizePublish, Client: &hook.Client{Username: "anna"}, Access: hook.Access{Topic: "farm/vault/code"},
	}}
	rules.Run([]*plugins.Call{call})
	fmt.Println(call.Verdict.Note)
	// Output: testdata/acl line 6 denies it
}
