package jwt_test

import (
	"context"
	"fmt"
	"log"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/jwt"
	"github.com/weirmq/weir/sdk/go/hook"
)

func ExampleNew() {
	tokens, err := jwt.New(context.Background(), jwt.Options{SecretFile: "testdata/secret"}, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer tokens.Close()

	// Its claims are {"sub":"pump7","publish":"site/%u/#"}.
	const token = "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJwdW1wNyIsInB1Ymxpc2giOiJzaXRlLyV1LyMifQ.DVv0GHGgaq8pw7a5R4SDn6m6u3OTlnbRks15YRUr14A"

	// A program puts the plugin in its broker's chain, which makes calls like this one.
	call := &plugins.Call{Call: hook.Call{Kind: hook.Authenticate, Client: &hook.Client{}, Login: &hook.Login{Password: []byte(token)}}}
	tokens.Run([]*plugins.Call{call})
	filter, _ := call.Client.Attributes.Get("jwt.publish")
	fmt.Println(call.Verdict.Decision, call.Client.Username, filter)
	// Output: allow pump7 site/pump7/#
}
