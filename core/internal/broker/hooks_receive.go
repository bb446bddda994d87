package broker

import (
	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// receiver is a session about which the receive hooks are asked.
type receiver interface {
	// profile returns the session's client as hooks see it. The caller holds the receiver's mutex.
	profile() *hook.Client
	// updateVerdicts runs update with the receiver's mutex held, and then retries the deliveries that waited for a verdict.
	updateVerdicts(update func())
}

// receiveAuthz is what the receive hooks have said about one receiver, whose mutex guards it. It is one pointer, which
// stays nil until there is something to remember.
type receiveAuthz struct{ state *receiveState }

type receiveState struct {
	allowed hookcall.AuthzCache
	async   *asyncVerdicts // nil while there are none
}

func (a *receiveAuthz) ensureState() *receiveState {
	if a.state == nil {
		a.state = new(receiveState)
	}
	return a.state
}

// AuthorizeReceive implements session.Host.
func (cl *client) AuthorizeReceive(m *store.Message, assured bool) session.ReceiveVerdict {
	if extra := cl.extra.Load(); extra != nil && extra.subscribing {
		return session.ReceivePending
	}
	if cl.b.limits.RefuseControlCharacters && !m.CharactersChecked && cl.holdsBack(m) {
		return session.ReceiveDenied
	}
	if !cl.b.hooks.Has(hook.AuthorizeReceive) || cl.embedded {
		return session.ReceiveAllowed
	}
	return cl.receive.authorize(cl.b, cl, m.Topic, assured)
}

func (cl *client) updateVerdicts(update func()) {
	cl.mu.Lock()
	update()
	cl.session.SendPending(cl.b.now().wall)
	waiting := cl.shared().TakeWaiting()
	cl.mu.Unlock()
	for _, m := range waiting {
		m.Resume()
	}
}

// authorize returns the verdict on a topic from the caches or the hooks, and never waits. assured is set for a
// delivery at QoS 1 or 2, which must not be dropped merely because a plugin is down.
func (a *receiveAuthz) authorize(b *Broker, to receiver, topic []byte, assured bool) session.ReceiveVerdict {
	key := hookcall.NewAuthzKey(topic, 0, false)
	if s := a.state; s != nil {
		if s.allowed.Has(key, b.hooks) {
			return session.ReceiveAllowed
		}
		if s.async != nil && s.async.generation != b.hooks.Generation() {
			a.cancelCalls()
			s.async = nil
		}
		if known, ok := s.async.find(topic); ok {
			verdict := known.forDelivery(assured)
			if verdict == session.ReceiveDenied && b.tracing() {
				b.traces.DeniedEarlier(to.profile().ID, topic, "the plugins' last answer for this topic stands")
			}
			return verdict
		}
	}
	call, _ := b.calls.Get().(*plugins.Call)
	defer b.calls.Put(call)
	call.Kind, call.Client, call.Access.Topic = hook.AuthorizeReceive, to.profile(), borrow.String(topic)
	switch {
	case !b.hooks.Try(call):
		return a.ensureAsync(b, to).request(call)
	case call.Verdict.Decision != hook.Denied:
		a.cache(key, call)
		return session.ReceiveAllowed
	}
	b.reportDenial(incident.ReceiveDenied, call)
	if hookcall.Unavailable(call) {
		a.ensureAsync(b, to).setTimer() // the timer makes the receiver ask again
		return pluginDown.forDelivery(assured)
	}
	return session.ReceiveDenied
}

func (a *receiveAuthz) cache(key hookcall.AuthzKey, call *plugins.Call) {
	if hookcall.Cacheable(call) {
		a.ensureState().allowed.Add(key, call)
	}
}

func (a *receiveAuthz) ensureAsync(b *Broker, to receiver) *asyncVerdicts {
	s := a.ensureState()
	if s.async == nil {
		s.async = &asyncVerdicts{b: b, to: to, authz: a, generation: b.hooks.Generation(), byTopic: map[string]asyncVerdict{}}
	}
	return s.async
}
