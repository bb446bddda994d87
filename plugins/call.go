package plugins

import (
	"bytes"
	"context"
	"strings"

	"github.com/weirmq/weir/sdk/go/hook"
)

// Call is one invocation of a hook. It carries the arguments through the chain, and then holds the result.
type Call struct {
	hook.Call
	// The strings in Verdict may hold any bytes, and are valid only until the Call is reused.
	Verdict hook.Verdict
	Err     error
	// By names the plugin that gave the verdict or failed. If no plugin did, By names the last
	// plugin that changed Message. The chain sets it.
	By string
	// Changed reports that a transform has changed Message. The chain sets it.
	Changed bool
	// Lasts says whether the result may be cached. If the call was allowed and only stable hooks
	// ran, Lasts is the [Chain.Generation] in which the result stays valid. Otherwise it is 0. The
	// chain sets it.
	Lasts uint64
	// Slot is a number that plugins may use freely. It is kept when the Call is reused, so a plugin
	// can note, for example, which of its instances served the Call last.
	Slot int

	progress
	ctx   context.Context // set while the chain runs the call on a goroutine
	arena []byte
	// stripe selects the counters of a meter that count this call. It is 0 until a stripe is chosen.
	stripe uint32
}

// Context returns a context that ends when the call's answer is no longer needed, as when its client
// has left. [Plugin.Run] may then fail the call at once. All calls of one Run have the same context.
func (c *Call) Context() context.Context {
	if c.ctx == nil {
		return context.Background()
	}
	return c.ctx
}

// maxArena is the largest arena that a Call keeps when it is reused.
const maxArena = 1 << 20

// Own copies b into memory that stays valid as long as the call's result does. A reused Call reuses
// that memory, and so does not allocate.
func (c *Call) Own(b []byte) []byte {
	start := len(c.arena)
	c.arena = append(c.arena, b...)
	return c.arena[start:len(c.arena):len(c.arena)]
}

// Keep returns a copy of the call that refers to none of the caller's buffers, as [Chain.Submit] needs.
func (c *Call) Keep() *Call {
	k := *c
	k.arena, k.before, k.stripe = nil, hook.Message{}, 0
	k.Access.Topic, k.Message = strings.Clone(c.Access.Topic), c.Message.Clone()
	if c.Changed {
		k.original = c.original.Clone()
	}
	return &k
}

// isolated returns a copy of c that a hook can keep or modify without affecting c.
func isolated(c *hook.Call) *hook.Call {
	k := *c
	client := *c.Client
	client.Attributes = append(hook.Pairs(nil), client.Attributes...)
	k.Client, k.Access.Topic = &client, strings.Clone(c.Access.Topic)
	switch {
	case c.Kind == hook.Transform:
		k.Message = c.Message.Clone()
	case c.Kind == hook.Authenticate:
		l := *c.Login
		l.Password, l.Data, l.State = bytes.Clone(l.Password), bytes.Clone(l.Data), bytes.Clone(l.State)
		l.UserProperties = append(hook.Pairs(nil), l.UserProperties...)
		k.Login = &l
	case c.Event != nil:
		k.Event = new(*c.Event)
	}
	return &k
}
