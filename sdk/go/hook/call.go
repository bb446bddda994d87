package hook

import (
	"context"
	"fmt"
)

// Call is one invocation of a hook, in the form that the code which runs plugins uses. A plugin's
// author does not need it.
type Call struct {
	Kind   Kind
	Client *Client
	// Of these fields, only the one that belongs to Kind is set.
	Login   *Login
	Access  Access
	Message Message
	Event   *Event
}

// MayPublish reports whether a hook may call [Host.Publish]. The two hooks that a plugin's own
// message can trigger may not, so that publishing cannot cause a loop.
func (k Kind) MayPublish() bool { return k&(AuthorizeReceive|EventDropped) == 0 }

type mutedKey struct{}

// Muted reports whether ctx belongs to a hook that may not publish.
func Muted(ctx context.Context) bool { return ctx.Value(mutedKey{}) != nil }

// Context returns the context for a hook of this kind.
func (k Kind) Context(parent context.Context) context.Context {
	if k.MayPublish() {
		return parent
	}
	return context.WithValue(parent, mutedKey{}, true)
}

// Invoke runs the hook for c.Kind, which must not be nil. It turns a panic into an error. ctx must
// come from [Kind.Context].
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
