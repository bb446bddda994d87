package broker

import (
	"context"
	"maps"
	"time"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/wheel"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// asyncVerdicts holds, by topic, the verdicts of receive hooks that cannot answer without waiting. The receiver's
// mutex guards it.
type asyncVerdicts struct {
	b          *Broker
	to         receiver
	authz      *receiveAuthz
	generation uint64 // of the chain that gave the verdicts
	byTopic    map[string]asyncVerdict
	bytes      int
	unsent     []*plugins.Call
	cancel     context.CancelFunc // cancels the batch of calls that is with the hooks; nil if there is none
	wheel.Timer
	timerSet bool
}

type asyncVerdict uint8

const (
	verdictAwaited asyncVerdict = iota
	verdictAllowed
	verdictDenied
	// pluginDown drops a QoS 0 delivery. One at QoS 1 or 2 waits until the hooks are asked again.
	pluginDown
)

const (
	// verdictLifetime is how long an asynchronous verdict is used at most.
	verdictLifetime = time.Second
	// maxVerdictBytes bounds the memory of one receiver's verdicts. Each counts as its topic and verdictOverhead.
	maxVerdictBytes = 256 << 10
	verdictOverhead = 64
)

func (v asyncVerdict) forDelivery(assured bool) session.ReceiveVerdict {
	switch {
	case v == verdictAllowed:
		return session.ReceiveAllowed
	case v == verdictDenied, v == pluginDown && !assured:
		return session.ReceiveDenied
	}
	return session.ReceivePending
}

// find may be called on nil.
func (v *asyncVerdicts) find(topic []byte) (verdict asyncVerdict, known bool) {
	if v != nil {
		verdict, known = v.byTopic[string(topic)]
	}
	return verdict, known
}

// request queues a copy of call for the hooks. One batch of calls is submitted at a time.
func (v *asyncVerdicts) request(call *plugins.Call) session.ReceiveVerdict {
	if v.bytes >= maxVerdictBytes || len(v.unsent) >= 4*maxBatchCalls {
		if v.cancel != nil { // the session asks again when that batch is answered
			return session.ReceivePending
		}
		v.dropAnswered()
	}
	call = call.Keep()
	v.byTopic[call.Access.Topic] = verdictAwaited
	v.bytes += verdictOverhead + len(call.Access.Topic)
	v.unsent = append(v.unsent, call)
	if v.cancel == nil {
		v.submit()
	}
	return session.ReceiveRequested
}

func (v *asyncVerdicts) submit() {
	calls := v.unsent
	ctx, cancel := context.WithCancel(context.Background())
	v.unsent, v.cancel = nil, cancel
	v.b.hooks.SubmitContext(ctx, calls, func() { v.update(func() { v.record(calls) }) })
}

func (v *asyncVerdicts) record(calls []*plugins.Call) {
	for _, call := range calls {
		verdict := verdictAllowed
		if call.Verdict.Decision == hook.Denied {
			v.b.reportDenial(incident.ReceiveDenied, call)
			verdict = verdictDenied
			if hookcall.Unavailable(call) {
				verdict = pluginDown
			}
		}
		v.byTopic[call.Access.Topic] = verdict
		v.authz.cache(hookcall.NewAuthzKey(borrow.Bytes(call.Access.Topic), 0, false), call)
	}
	v.setTimer()
	v.cancel = nil
	if len(v.unsent) > 0 {
		v.submit()
	}
}

func (v *asyncVerdicts) setTimer() {
	if !v.timerSet {
		v.timerSet = true
		v.b.wheel.Set(v, v.b.now().uptime+verdictLifetime)
	}
}

func (v *asyncVerdicts) dropAnswered() {
	maps.DeleteFunc(v.byTopic, func(topic string, verdict asyncVerdict) bool {
		if verdict != verdictAwaited {
			v.bytes -= verdictOverhead + len(topic)
		}
		return verdict != verdictAwaited
	})
}

// OnTimer implements wheel.Owner. It ends the lifetime of the verdicts.
func (v *asyncVerdicts) OnTimer() {
	v.update(func() {
		v.timerSet = false
		v.dropAnswered()
		if v.cancel == nil {
			v.authz.state.async = nil
		}
	})
}

// update runs change and lets the receiver's deliveries go on. It skips change if the verdicts have been
// replaced meanwhile, because the chain or the receiver's profile has changed, or the client has left.
func (v *asyncVerdicts) update(change func()) {
	v.b.whileStoreOpen(func() {
		v.to.updateVerdicts(func() {
			if s := v.authz.state; s != nil && s.async == v {
				change()
			}
		})
	})
}
