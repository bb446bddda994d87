// This Weir plugin restricts each user to the topics under their own name.
package main

import (
	"context"
	"crypto/subtle"
	"strings"

	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func init() { guest.Register(setup) }
func main() { guest.Main() }

type policy struct{ token []byte }

func setup(host hook.Host) (hook.Hooks, error) {
	token, _ := host.Setting("token")
	if token == "" {
		host.Log(hook.Warn, "the setting token is missing, so every client is refused")
	}
	p := &policy{token: []byte(token)}
	return hook.Hooks{
		Authenticate:       p.authenticate,
		AuthorizePublish:   confine,
		AuthorizeSubscribe: confine,
		AuthorizeReceive:   confine,
		Transform:          stampSender,
		Filters:            []string{"#"},
	}, nil
}

func (p *policy) authenticate(_ context.Context, client *hook.Client, login *hook.Login) (hook.Verdict, error) {
	if len(p.token) > 0 && subtle.ConstantTimeCompare(login.Password, p.token) == 1 && isPlainLevel(client.Username) {
		return hook.Allow(), nil
	}
	return hook.Deny("bad user name or password").WithCode(hook.CodeBadCredentials), nil
}

// isPlainLevel reports whether a user name is safe as the first level of a topic. Any other name
// could match the topics of other users, or of the broker.
func isPlainLevel(name string) bool {
	return name != "" && name[0] != '$' && !strings.ContainsAny(name, "/+#")
}

func confine(_ context.Context, client *hook.Client, access *hook.Access) (hook.Verdict, error) {
	if owner, _, found := strings.Cut(access.Topic, "/"); found && owner != "" && owner == client.Username {
		return hook.Allow(), nil
	}
	return hook.Deny("outside the user's topics"), nil
}

// stampSender sets the user property "sender" to the client id, replacing any value that the client has sent.
func stampSender(_ context.Context, client *hook.Client, message *hook.Message) (hook.Verdict, error) {
	message.Properties.User.Set("sender", client.ID)
	return hook.Pass(), nil
}
