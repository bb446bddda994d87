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

// runWillHooks is the last of the hooks' steps for a CONNECT.
func (c *conn) runWillHooks() {
	h := c.connect
	if h.will == nil || !c.hooked(hookcall.PublishHooks) {
		c.beginSession()
		return
	}
	m, call := h.will.Message, new(plugins.Call)
	hookcall.ForPublish(call, h.profile, &mqtt.Publish{Payload: m.Payload, QoS: m.QoS, Retain: m.Retain, Properties: m.Properties}, m.Topic, nil)
	call.Access.Will = true
	original := call.Access
	c.callHooks(call, func() {
		switch decision := call.Verdict.Decision; {
		case hookcall.Unavailable(call):
			c.onAuthFailed(call)
			return
		case decision == hook.Denied:
			c.w.b.reportDenial(incident.PublishDenied, call)
			h.will = nil
		case decision == hook.Dropped:
			c.w.b.reportDenial(incident.TransformDropped, call)
			h.will = nil
		case call.Changed:
			var changed store.Message
			hookcall.ToMessage(&changed, &call.Message, nil)
			h.will.Message, h.will.Original = changed.Keep(), new(original)
		}
		c.beginSession()
	})
}

// willCheck is the authorization of a will that is due. The shard guards it.
type willCheck struct {
	call       plugins.Call
	generation uint64
	// validUntil is 0 until the answer has come. From then on, the question is asked anew.
	validUntil store.Time
	// barrier is what the will must stay behind.
	barrier orderBarrier
	// waiting are connections that want the client id.
	waiting []netio.Conn
}

// failed reports whether the answer has come, and says only that a plugin is unavailable.
func (k *willCheck) failed() bool { return k.validUntil != 0 && hookcall.Unavailable(&k.call) }

// checkWill reports whether the hooks have had their say on the will. If not, the client is settled
// when they have, or when it is time to ask again. It needs the shard's lock.
func (cl *client) checkWill(now instant, after orderBarrier) bool {
	b, k := cl.b, cl.willCheck()
	if k != nil {
		if k.validUntil == 0 || now.wall < k.validUntil && k.generation == b.hooks.Generation() {
			return k.validUntil != 0 && !k.failed()
		}
		after = k.barrier
	} else if !b.hooks.Has(hook.AuthorizePublish) {
		return true
	}
	k = &willCheck{generation: b.hooks.Generation(), barrier: after}
	cl.ensureExtra().willCheck, k.call.Call = k, cl.willHookCall()
	if b.hooks.Try(&k.call) {
		k.recordAnswer(b, now)
		return !k.failed()
	}
	b.hooks.Submit([]*plugins.Call{&k.call}, func() { b.whileStoreOpen(func() { cl.onWillChecked(k) }) })
	return false
}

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

func (k *willCheck) recordAnswer(b *Broker, now instant) {
	k.validUntil = now.wall.Plus(1)
	if k.failed() {
		b.reportDenial(incident.PublishDenied, &k.call)
	}
}

func (cl *client) onWillChecked(k *willCheck) {
	b := cl.b
	sh := b.clients.lock(cl.id)
	defer sh.mu.Unlock()
	now := b.now()
	k.recordAnswer(b, now)
	for _, next := range k.waiting {
		next.Wake()
	}
	if cl.willCheck() == k {
		sh.trackChange(cl.id, cl.runDueActions(sh, now), b.store.Durable())
	}
}

// awaitWill holds a CONNECT back until the will that it sets off has been judged, and returns a
// refusal if that cannot be done now. It needs the shard's lock.
func (c *conn) awaitWill(old *client) (incident.Kind, mqtt.Reason, string) {
	k := old.willCheck()
	if k.failed() {
		return incident.ConnectRefused, mqtt.ServerUnavailable, "the last connection's will waits for a plugin that is not answering"
	}
	if !slices.Contains(k.waiting, c.nc) {
		k.waiting = append(k.waiting, c.nc)
	}
	return 0, mqtt.Success, ""
}
