package broker

import (
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Every will is stored, even that of a clean session, so that it is still published after a crash of the broker.
// The methods in this file need the shard's lock. Each returns the LSN of its change to the store, or 0.

// These values of Will.DueAt are never stored. Both are in the past, even for an event loop whose reading of the clock
// is old, so a CONNECT with the will's client id publishes the will first.
const (
	// willOverdue marks a will that was to be published without a delay, and has had to wait.
	willOverdue store.Time = 1
	// willAwaitsTurn marks such a will while it is queued in the pacer. runDueActions leaves it to takeTurn.
	willAwaitsTurn store.Time = 2
)

func newWill(clientID string, w *mqtt.Will) *store.Will {
	m := store.Message{Topic: w.Topic, Payload: w.Payload, QoS: w.QoS, Retain: w.Retain}
	m.Properties = m.Properties.AddExcept(w.Properties, mqtt.WillDelay)
	return &store.Will{ClientID: clientID, Message: m.Keep(), Delay: w.Properties.Int(mqtt.WillDelay, 0)}
}

// scheduleWill makes the will due after delay seconds. If delay is 0, it publishes the will now, or as soon as the pacer
// allows. The caller shortens the delay if the session ends sooner [MQTT-3.1.2-8]. after is the order barrier of the
// client's last connection.
func (cl *client) scheduleWill(now instant, delay uint32, after orderBarrier) store.LSN {
	switch {
	case delay > 0:
		cl.will.DueAt = now.wall.Plus(delay)
		return cl.b.store.Append(*cl.will)
	case !cl.willTakesLong() && cl.b.pacer.Admit():
		return cl.publishWill(now, after)
	default:
		cl.will.DueAt = willAwaitsTurn
		cl.b.pacer.Queue(cl.takeTurn)
		return 0
	}
}

// willTakesLong reports whether the search for the subscribers of the will is too long for an event loop.
func (cl *client) willTakesLong() bool {
	r, _ := cl.b.routers.Get().(*router)
	defer cl.b.routers.Put(r)
	return r.TryFind(cl.b.index, cl.will.Message) != nil
}

// publishWill publishes the will if it needs no lookup of its topic, and the hooks have given their verdict on it. Otherwise
// it leaves the will due, and runDueActions tries again later.
func (cl *client) publishWill(now instant, after orderBarrier) store.LSN {
	if cl.lookUpWill() && cl.checkWill(now, after) {
		return cl.routeWill(now, after)
	}
	if cl.will.DueAt == 0 {
		cl.will.DueAt = willOverdue
	}
	return 0
}

// routeWill publishes a will for which checkWill has reported true, or deletes it if the hooks have denied it. The will
// is delivered after the client's last messages. The stored will is deleted in the commit that publishes it, so a crash
// cannot make the broker publish it twice.
func (cl *client) routeWill(now instant, after orderBarrier) store.LSN {
	if check := cl.willCheck(); check != nil {
		cl.dropWillCheck()
		after = check.barrier
		if check.call.Verdict.Decision == hook.Denied {
			cl.b.reportDenial(incident.PublishDenied, &check.call)
			return cl.cancelWill()
		}
	}
	// A will that has waited may have lost its connection's order barrier, so it goes after all that is in the journal.
	if cl.will.DueAt != 0 {
		last := cl.b.store.Last()
		after.all, after.persistent = last, last
	}
	stored, lookup := cl.will.Message, cl.takeWillLookup()
	cl.will = nil
	m := store.Message{Topic: stored.Topic, Payload: stored.Payload, QoS: stored.QoS, Retain: stored.Retain}
	takeProperties(&m, nil, stored.Properties, now.wall)
	from := origin{clientID: cl.id, commitWith: store.Will{ClientID: cl.id}, barrier: after, ignoreQuotas: true, lookup: lookup}
	if cl.b.tracing() {
		cl.b.traces.Received(cl.id, &m, 0, "its will")
	}
	return cl.b.routeOffLoop(&m, &from, now.wall).lsn
}

// cancelWill deletes the client's will, if it has one, without publishing it.
func (cl *client) cancelWill() store.LSN {
	if cl.will == nil {
		return 0
	}
	cl.takeWillLookup()
	cl.will = nil
	cl.dropWillCheck()
	return cl.b.store.Append(store.Will{ClientID: cl.id})
}
