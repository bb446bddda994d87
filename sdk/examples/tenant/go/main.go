// Command tenant is a Weir plugin that restricts each user to the topics under their own name.
//
//	weir serve --plugin tenant-go.wasm,token=SECRET
package main

import (
	"context"
	"crypto/subtle"
	"encoding/hex"
	"strings"

	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func init() { guest.Register(setup) }
func main() { guest.Main() }

func setup(host hook.Host) (hook.Hooks, error) {
	token, _ := host.Setting("token")
	if token == "" {
		host.Log(hook.Warn, "the setting token is missing, so every client is refused")
	}
	return hook.Hooks{
		Authenticate: func(_ context.Context, c *hook.Client, l *hook.Login) (hook.Verdict, error) {
			if token == "" || subtle.ConstantTimeCompare(l.Password, []byte(token)) != 1 || !plainLevel(c.Username) {
				return hook.Deny("bad user name or password").WithCode(hook.CodeBadCredentials), nil
			}
			return hook.Allow(), nil
		},
		AuthorizePublish:   authorize,
		AuthorizeSubscribe: authorize,
		AuthorizeReceive:   authorize,
		Stable:             hook.AuthorizePublish | hook.AuthorizeReceive,
		Transform:          rawToJSON,
		Filters:            []string{"#/raw"},
	}, nil
}

// plainLevel reports whether a user name is safe as the first level of a topic. Any other name
// could match the topics of other users, or of the broker.
func plainLevel(name string) bool {
	return name != "" && name[0] != '$' && !strings.ContainsAny(name, "/+#")
}

func authorize(_ context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
	if rest, own := strings.CutPrefix(a.Topic, c.Username); c.Username == "" || !own || !strings.HasPrefix(rest, "/") {
		return hook.Deny("outside the tenant's topics"), nil
	}
	return hook.Allow(), nil
}

func rawToJSON(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
	m.Topic = strings.TrimSuffix(m.Topic, "raw") + "json"
	json := make([]byte, 0, len(`{"hex":""}`)+hex.EncodedLen(len(m.Payload)))
	m.Payload = append(hex.AppendEncode(append(json, `{"hex":"`...), m.Payload), `"}`...)
	return hook.Pass(), nil
}
