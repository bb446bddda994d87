package broker

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// A will is authorized and transformed at the CONNECT, before it is stored. It is authorized
// again when it is due, since the policy may have changed.

// screenWill is the last of the hooks' steps for a CONNECT.
func (c *conn) screenWill() {
	h := c.hello
	if h.will == nil || !c.hooked(publishHooks) {
		c.enter()
		return
	}
	m, call := h.will.Message, new(plugins.Call)
	askToPublish(call, h.who, &mqtt.Publish{Payload: m.Payload, QoS: m.QoS, Retain: m.Retain, Properties: m.Properties}, m.Topic, nil)
	call.Access.Will = true
	original := call.Access
	c.ask(call, func() {
		switch decision := call.Verdict.Decision; {
		case unavailable(call):
			c.turnAway(call)
			return
		case decision == hook.Denied:
			c.w.b.reportDenial(publishDenied, call)
			h.will = nil
		case decision == hook.Dropped:
			c.w.b.reportDenial(transformDropped, call)
			h.will = nil
		case call.Changed:
			var changed store.Message
			fromHook(&changed, &call.Message, nil)
			h.will.Message, h.will.Original = changed.Keep(), new(original)
		}
		c.enter()
	})
}

// willCheck is the authorization of a will that is due. The shard guards it.
type willCheck struct {
	call plugins.Call
	done bool
	// after is what the will must stay behind.
	after trail
	// waiting are connections that want the client id.
	waiting []netio.Conn
}

// checkWill reports whether the hooks have had their say on the will. If not, the client is settled
// when they have. It needs the shard's lock.
func (cl *client) checkWill(after trail) bool {
	if cl.willCheck != nil {
		return cl.willCheck.done
	}
	b, w := cl.b, cl.will
	if !b.hooks.Has(hook.AuthorizePublish) {
		return true
	}
	k := &willCheck{after: after}
	cl.willCheck, k.call.Kind, k.call.Client = k, hook.AuthorizePublish, w.Profile
	if w.Profile == nil {
		cl.mu.Lock()
		k.call.Client = cl.profile()
		cl.mu.Unlock()
	}
	if m := w.Message; w.Original != nil {
		k.call.Access = *w.Original
	} else {
		k.call.Access = hook.Access{Topic: borrowString(m.Topic), QoS: uint8(m.QoS), Retain: m.Retain, Size: len(m.Payload), Will: true}
	}
	if k.done = b.hooks.Try(&k.call); !k.done {
		b.hooks.Submit([]*plugins.Call{&k.call}, func() { b.whileOpen(func() { cl.willChecked(k) }) })
	}
	return k.done
}

func (cl *client) willChecked(k *willCheck) {
	b := cl.b
	sh := b.clients.lock(cl.id)
	defer sh.mu.Unlock()
	k.done = true
	for _, next := range k.waiting {
		next.Wake()
	}
	if cl.willCheck != k {
		return
	}
	now := b.now()
	if unavailable(&k.call) && len(k.waiting) == 0 { // nobody is held up by another try
		b.reportDenial(publishDenied, &k.call)
		cl.willCheck, cl.will.DueAt = nil, now.wall.Plus(1)
	}
	sh.note(cl.id, cl.settle(sh, now), b.store.Durable())
}
