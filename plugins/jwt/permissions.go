package jwt

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/weirmq/weir/internal/topicfilter"
	"github.com/weirmq/weir/sdk/go/hook"
)

// These client attributes carry a token's permissions. They are stored on disk with sessions, so
// their names must not change. A client has one jwt.publish or jwt.subscribe attribute for each filter.
const (
	limitedAttribute   = "jwt.limited"
	publishAttribute   = "jwt.publish"
	subscribeAttribute = "jwt.subscribe"
)

// maxPermissions limits the size of the permissions, so that some of a client's 64 KiB of
// attributes remain for other plugins.
const maxPermissions = 60 << 10

// withPermissions returns a copy of attributes in which the token's permissions replace any earlier
// permissions.
func withPermissions(attributes hook.Pairs, claims object, username, clientID string) (hook.Pairs, error) {
	attributes = slices.DeleteFunc(slices.Clone(attributes), func(p hook.Pair) bool {
		return p.Name == limitedAttribute || p.Name == publishAttribute || p.Name == subscribeAttribute
	})
	if !claims.has("publish") && !claims.has("subscribe") {
		return attributes, nil
	}
	attributes = append(attributes, hook.Pair{Name: limitedAttribute, Value: "true"})
	size := 0
	for _, kind := range [...]struct{ claim, attribute string }{{"publish", publishAttribute}, {"subscribe", subscribeAttribute}} {
		patterns, err := claims.texts(kind.claim)
		if err != nil {
			return nil, err
		}
		for _, pattern := range patterns {
			switch {
			case !hook.ValidFilter(pattern) || strings.ContainsRune(pattern, 0):
				return nil, fmt.Errorf("the token's %q lists %.100q, which is not a topic filter", kind.claim, pattern)
			case strings.HasPrefix(pattern, "$share/"):
				return nil, fmt.Errorf("the token's %q lists %.100q; leave out $share/GROUP/", kind.claim, pattern)
			case !topicfilter.Fits(pattern, "%u", username) || !topicfilter.Fits(pattern, "%c", clientID):
				continue
			}
			filter := string(topicfilter.Expand(nil, pattern, username, clientID))
			size += len(kind.attribute) + len(filter) + 8
			if size > maxPermissions {
				return nil, errors.New("the token's topic filters take more than 60 KiB; use wildcards")
			}
			attributes = append(attributes, hook.Pair{Name: kind.attribute, Value: filter})
		}
	}
	return attributes, nil
}

const (
	noPublish   = `the token's "publish" claim does not grant it`
	noSubscribe = `the token's "subscribe" claim does not grant it`
)

func authorizePublish(_ context.Context, client *hook.Client, access *hook.Access) (hook.Verdict, error) {
	return authorize(client, publishAttribute, access.Topic, hook.Match, noPublish), nil
}

func authorizeReceive(_ context.Context, client *hook.Client, access *hook.Access) (hook.Verdict, error) {
	return authorize(client, subscribeAttribute, access.Topic, hook.Match, noSubscribe), nil
}

// authorizeSubscribe allows any filter that overlaps one of the token's filters, even a wider
// filter, since each message is authorized separately.
func authorizeSubscribe(_ context.Context, client *hook.Client, access *hook.Access) (hook.Verdict, error) {
	return authorize(client, subscribeAttribute, access.Topic, overlaps, noSubscribe), nil
}

func authorize(client *hook.Client, attribute, topic string, grants func(filter, topic string) bool, note string) hook.Verdict {
	if _, limited := client.Attributes.Get(limitedAttribute); !limited {
		return hook.Pass()
	}
	for _, p := range client.Attributes {
		if p.Name == attribute && grants(p.Value, topic) {
			return hook.Allow()
		}
	}
	return hook.Deny("not authorized").WithCode(hook.CodeNotAuthorized).WithNote(note)
}

func overlaps(a, b string) bool {
	var buf [512]byte
	_, overlap := topicfilter.Intersect(buf[:0], a, b)
	return overlap
}
