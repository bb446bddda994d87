package hook

import (
	"context"
	"fmt"
)

// Call is one use of a hook, as the code that runs plugins holds it. A plugin does not need it.
type Call struct {
	Kind   Kind
	Client *Client
	// The one of these that goes with Kind is set.
	Login   *Login
	Access  Access
	Message Message
	Event   *Event
}

// MayPublish reports whether [Host.Publish] is open to a hook. It is closed to the two that a
// plugin's own message can set off, so no loop can form.
func (k Kind) MayPublish() bool { return k&(AuthorizeReceive|EventDropped) == 0 }

type mutedKey struct{}

// Muted reports whether ctx is that of a hook that may not publish.
func Muted(ctx context.Context) bool { return ctx.Value(mutedKey{}) != nil }

// Context returns the context for a hook of this kind.
func (k Kind) Context(parent context.Context) context.Context {
	if k.MayPublish() {
		return parent
	}
	return context.WithValue(parent, mutedKey{}, true)
}

// Invoke runs the hook that c names, which must be set, and turns a panic into an error.
// ctx comes from [Kind.Context].
func (h *Hooks) Invoke(ctx context.Context, c *Call) (verdict Verdict, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	switch c.Kind {
	case Authenticate:
		return h.Authenticate(ctx, c.Client, c.Login)
	case AuthorizePublish:
		return h.AuthorizePublish(ctx, c.Client, &c.Access)
	case AuthorizeSubscribe:
		return h.AuthorizeSubscribe(ctx, c.Client, &c.Access)
	case AuthorizeReceive:
		return h.AuthorizeReceive(ctx, c.Client, &c.Access)
	case Transform:
		return h.Transform(ctx, c.Client, &c.Message)
	case EventConnected:
		return Pass(), h.Connected(ctx, c.Client, c.Event)
	case EventDisconnected:
		return Pass(), h.Disconnected(ctx, c.Client, c.Event)
	case EventSubscribed:
		return Pass(), h.Subscribed(ctx, c.Client, c.Event)
	case EventUnsubscribed:
		return Pass(), h.Unsubscribed(ctx, c.Client, c.Event)
	case EventDropped:
		return Pass(), h.Dropped(ctx, c.Client, c.Event)
	default:
		return Pass(), fmt.Errorf("there is no hook %#x", uint16(c.Kind))
	}
}
