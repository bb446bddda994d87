package passwd_test

import (
	"fmt"
	"log"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/passwd"
	"github.com/weirmq/weir/sdk/go/hook"
)

func ExampleLoad() {
	users, err := passwd.Load("testdata/passwd")
	if err != nil {
		log.Fatal(err)
	}
	defer users.Close()

	// A program puts the plugin in its broker's chain, which makes calls like these.
	for _, password := range []string{"pw-new", "a guess"} {
		call := &plugins.Call{Call: hook.Call{
			Kind: hook.Authenticate, Client: &hook.Client{Username: "new"}, Login: &hook.Login{Password: []byte(password)},
		}}
		users.Run([]*plugins.Call{call})
		fmt.Println(call.Verdict.Decision)
	}
	// Output:
	// allow
	// deny
}
