package broker

import (
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Every will is stored, a clean session's too, so that it outlasts a crash of the broker.
// The methods here need the shard's lock.

func newWill(clientID string, w *mqtt.Will) *store.Will {
	m := store.Message{Topic: w.Topic, Payload: w.Payload, QoS: w.QoS, Retain: w.Retain}
	m.Properties = m.Properties.AddExcept(w.Properties, mqtt.WillDelay)
	return &store.Will{ClientID: clientID, Message: m.Keep(), Delay: w.Properties.Int(mqtt.WillDelay, 0)}
}

// scheduleWill starts the will's delay, which the end of the session cuts short [MQTT-3.1.2-8].
func (cl *client) scheduleWill(now instant, delay uint32, after orderBarrier) store.LSN {
	if delay == 0 {
		return cl.publishWill(now, after)
	}
	cl.will.DueAt = now.wall.Plus(delay)
	return cl.b.store.Append(*cl.will)
}

// publishWill releases the will, or leaves it due while the hooks have not judged it.
func (cl *client) publishWill(now instant, after orderBarrier) store.LSN {
	if cl.checkWill(now, after) {
		return cl.routeWill(now, after)
	}
	if cl.will.DueAt == 0 {
		cl.will.DueAt = 1 // long ago, by any loop's reading of the clock
	}
	return 0
}

// routeWill publishes a will that has been checked, behind its client's last messages. It is
// deleted in the same commit, so a crash cannot double it.
func (cl *client) routeWill(now instant, after orderBarrier) store.LSN {
	if k := cl.willCheck(); k != nil {
		cl.dropWillCheck()
		after = k.barrier
		if k.call.Verdict.Decision == hook.Denied {
			cl.b.reportDenial(incident.PublishDenied, &k.call)
			return cl.cancelWill()
		}
	}
	if cl.will.DueAt != 0 { // its connection is gone, with the record of what that had under way
		last := cl.b.store.Last()
		after.all, after.persistent = last, last
	}
	stored := cl.will.Message
	cl.will = nil
	m := store.Message{Topic: stored.Topic, Payload: stored.Payload, QoS: stored.QoS, Retain: stored.Retain}
	takeProperties(&m, nil, stored.Properties, now.wall)
	from := origin{clientID: cl.id, commitWith: store.Will{ClientID: cl.id}, barrier: after, ignoreQuotas: true}
	if cl.b.tracing() {
		cl.b.traces.Received(cl.id, &m, 0, "its will")
	}
	return cl.b.routeOffLoop(&m, &from, now.wall).lsn
}

func (cl *client) cancelWill() store.LSN {
	if cl.will == nil {
		return 0
	}
	cl.will = nil
	cl.dropWillCheck()
	return cl.b.store.Append(store.Will{ClientID: cl.id})
}
