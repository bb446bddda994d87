package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// A will is authorized and transformed at the CONNECT, before it is stored. It is authorized
// again when it is due, since the policy may have changed.

// runWillHooks authorizes and transforms the will of a CONNECT, and then calls beginSession. A denied will is dropped,
// but the CONNECT is refused only if a plugin is unavailable.
func (c *conn) runWillHooks() {
	pending := c.connect
	if pending.will == nil || !c.hooked(hookcall.PublishHooks) {
		c.beginSession()
		return
	}
	m, call := pending.will.Message, new(plugins.Call)
	asPublish := mqtt.Publish{Payload: m.Payload, QoS: m.QoS, Retain: m.Retain, Properties: m.Properties}
	hookcall.ForPublish(call, pending.profile, &asPublish, m.Topic, nil)
	call.Access.Will = true
	original := call.Access
	c.callHooks(call, func() {
		switch decision := call.Verdict.Decision; {
		case hookcall.Unavailable(call):
			c.onAuthFailed(call)
			return
		case decision == hook.Denied:
			c.w.b.reportDenial(incident.PublishDenied, call)
			pending.will = nil
		case decision == hook.Dropped:
			c.w.b.reportDenial(incident.TransformDropped, call)
			pending.will = nil
		case call.Changed:
			var changed store.Message
			hookcall.ToMessage(&changed, &call.Message, nil)
			pending.will.Message, pending.will.Original = changed.Keep(), new(original)
		}
		c.beginSession()
	})
}

// willCheck is the authorization of a will that is due. The shard's lock guards it.
type willCheck struct {
	call       plugins.Call
	generation uint64 // of the plugin chain that was asked; a reload makes the answer stale
	// validUntil is 0 until the hooks have answered. After validUntil, the answer is stale and the hooks are asked
	// again.
	validUntil store.Time
	// barrier keeps the will behind the last messages of its client.
	barrier orderBarrier
	// waiting has the connections whose CONNECT for this client id waits for the answer.
	waiting []netio.Conn
}

// failed reports whether the hooks have answered, but gave no verdict because a plugin is unavailable.
func (check *willCheck) failed() bool {
	return check.validUntil != 0 && hookcall.Unavailable(&check.call)
}

// checkWill reports whether the will needs no authorization or has a current verdict, which may be a denial. It asks
// the hooks if necessary. After it has reported false, runDueActions runs when the hooks answer, or when it is time to
// ask an unavailable plugin again. It needs the shard's lock.
func (cl *client) checkWill(now instant, after orderBarrier) bool {
	b, check := cl.b, cl.willCheck()
	if check != nil {
		if check.validUntil == 0 || now.wall < check.validUntil && check.generation == b.hooks.Generation() {
			return check.validUntil != 0 && !check.failed()
		}
		after = check.barrier
	} else if !b.hooks.Has(hook.AuthorizePublish) {
		return true
	}
	check = &willCheck{generation: b.hooks.Generation(), barrier: after}
	cl.ensureExtra().willCheck, check.call.Call = check, cl.willHookCall()
	if b.hooks.Try(&check.call) {
		check.recordAnswer(b, now)
		return !check.failed()
	}
	b.hooks.Submit([]*plugins.Call{&check.call}, func() { b.whileStoreOpen(func() { cl.onWillChecked(check) }) })
	return false
}

// willHookCall returns the call that authorizes the will. The hooks see the will as the client sent it, before any
// transform.
func (cl *client) willHookCall() hook.Call {
	w, m := cl.will, cl.will.Message
	call := hook.Call{Kind: hook.AuthorizePublish, Client: w.Profile}
	if w.Profile == nil {
		cl.mu.Lock()
		call.Client = cl.profile()
		cl.mu.Unlock()
	}
	if w.Original != nil {
		call.Access = *w.Original
	} else {
		call.Access = hook.Access{Topic: borrow.String(m.Topic), QoS: uint8(m.QoS), Retain: m.Retain, Size: len(m.Payload), Will: true}
	}
	return call
}

// recordAnswer notes that the hooks have answered. The answer is valid for one second.
func (check *willCheck) recordAnswer(b *Broker, now instant) {
	check.validUntil = now.wall.Plus(1)
	if check.failed() {
		b.reportDenial(incident.PublishDenied, &check.call)
	}
}

// onWillChecked acts on an answer that the hooks have given on another goroutine. It takes the shard's lock.
func (cl *client) onWillChecked(check *willCheck) {
	b := cl.b
	sh := b.clients.lock(cl.id)
	defer sh.mu.Unlock()
	now := b.now()
	check.recordAnswer(b, now)
	for _, nc := range check.waiting {
		nc.Wake()
	}
	if cl.willCheck() == check {
		sh.trackChange(cl.id, cl.runDueActions(sh, now), b.store.Durable())
	}
}

// awaitWill makes a CONNECT wait until the hooks have answered for the will that the CONNECT triggers. If a plugin is
// unavailable, it returns a refusal as checkConnect does. It needs the shard's lock.
func (c *conn) awaitWill(old *client) (incident.Kind, mqtt.Reason, string) {
	check := old.willCheck()
	if check.failed() {
		return incident.ConnectRefused, mqtt.ServerUnavailable, "the last connection's will waits for a plugin that is not answering"
	}
	if !slices.Contains(check.waiting, c.nc) {
		check.waiting = append(check.waiting, c.nc)
	}
	return 0, mqtt.Success, ""
}
