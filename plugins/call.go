package plugins

import (
	"bytes"
	"strings"

	"github.com/weirmq/weir/sdk/go/hook"
)

// Call is a question on its way through the chain, and then its answer.
type Call struct {
	hook.Call
	// The texts of Verdict may be any bytes, and last only until the Call is used again.
	Verdict hook.Verdict
	Err     error
	// By names the plugin that gave the verdict or failed, or else the last that changed Message. The chain sets it.
	By string
	// Changed tells that a transform has changed Message. The chain sets it.
	Changed bool
	// Lasts, unless 0, is the [Chain.Generation] for which the call stays allowed, as it is: only stable
	// hooks had a say in it. The chain sets it.
	Lasts uint64
	// Slot is for plugins: a number that stays with a Call that is used again, such as which
	// instance served it last.
	Slot int

	progress
	arena []byte
	// stripe is where meters count the call, or 0 if that is yet to be chosen.
	stripe uint32
}

// maxArena is how much memory a Call keeps from one use to the next.
const maxArena = 1 << 20

// Own copies b into memory that lasts as long as the call's answer. A Call that is used again
// allocates nothing for that.
func (c *Call) Own(b []byte) []byte {
	start := len(c.arena)
	c.arena = append(c.arena, b...)
	return c.arena[start:len(c.arena):len(c.arena)]
}

// Keep returns a copy of the call that borrows nothing from its caller, for [Chain.Submit].
func (c *Call) Keep() *Call {
	k := *c
	k.arena, k.before, k.stripe = nil, hook.Message{}, 0
	k.Access.Topic, k.Message = strings.Clone(c.Access.Topic), c.Message.Clone()
	if c.Changed {
		k.original = c.original.Clone()
	}
	return &k
}

// isolated returns a copy that a hook can keep, or write to, without touching the original.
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
