package broker

import (
	"strings"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// These tests run on a single broker and on a cluster, which must admit the same messages.

func refuseAtOneMiB(l *Limits) { l.RefuseWhenFull, l.MaxBacklog = true, 1<<20 }

var hundredKB = strings.Repeat("x", 100_000)

// fillBacklog publishes until the broker refuses a message.
func (w *world) fillBacklog(p *Client, topic string) {
	w.Helper()
	for range 11 {
		p.Publish(topic, hundredKB, 1)
	}
	w.flush()
	p.Send(p.Message(topic, "", 1))
	p.Expect("PUBACK * 0x97")
}

func TestDeniedMessagesDoNotFillABacklog(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.inline = hook.AuthorizeReceive
		w.install(denyReceivingSecrets)
		w.subscriber("nosy", "#", 1, Persistent).Disconnect()
		p := w.connect("p")
		for range 15 {
			p.Publish("secret", hundredKB, 1)
		}
		nosy := w.client("nosy")
		w.equal([]int64{nosy.Queued, nosy.BacklogBytes, w.b.Stats().Queued}, []int64{0, 0, 0})
		w.equal(nosy.Drops, map[string]int64{"receive_denied": 15})
		w.expectCount("receive_denied", 15)
	}, refuseAtOneMiB)
}

func TestAFullBacklogDoesNotRefuseMessagesThatItIsDenied(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.inline = hook.AuthorizeReceive
		w.install(denyReceivingSecrets)
		w.subscriber("full", "#", 1, Persistent).Disconnect()
		p := w.connect("p")
		w.fillBacklog(p, "open")
		p.Publish("secret", "", 1)
		w.equal(w.client("full").Queued, int64(11))
	}, refuseAtOneMiB)
}

func TestAMessageIsStoredOnlyForTheSessionsThatMayReadIt(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		w.inline = hook.AuthorizeReceive
		w.install(allowAnyone, denyReceivingSecrets)
		w.subscriber("in", "#", 1, Persistent, spy).Disconnect()
		w.subscriber("out", "#", 1, Persistent, civilian).Disconnect()
		w.flush()
		restart() // the profiles now come from the store
		w.connect("p").Publish("secret", "", 1)
		w.equal([]int64{w.client("in").Queued, w.client("out").Queued}, []int64{1, 0})
		w.resume("in", spy).Receive(`secret "" qos=1 id=1`)
	})
}

func TestASlowHooksDenialKeepsLaterMessagesOutOfTheBacklog(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.install(denyReceivingSecrets)
		w.subscriber("nosy", "#", 1, Persistent).Disconnect()
		p := w.connect("p")
		p.Publish("secret", "", 1) // it is stored, since the broker does not wait for the verdict
		Eventually(w.T, "the verdict has come", func() bool { return w.stats().Incidents["receive_denied"] == 1 })
		p.Publish("secret", "", 1)
		w.equal(w.client("nosy").Queued, int64(1))
	})
}

func TestAFullBacklogDoesNotRefuseItsOwnClientUnderNoLocal(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		bridge := w.connect("bridge", Persistent)
		bridge.Send(&mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: "#", QoS: 1, NoLocal: true}}})
		bridge.Expect("SUBACK 0x01")
		bridge.Disconnect()
		w.fillBacklog(w.connect("p"), "t")

		bridge = w.resume("bridge", With(mqtt.ReceiveMaximum, 1))
		bridge.Expect("PUBLISH t (100000 bytes) qos=1 id=1")
		bridge.Publish("own", "", 1)
	}, refuseAtOneMiB)
}

// The node of the publisher has not seen the subscriber's new login when it asks the hooks.
func TestADenialForAnOutdatedProfileLosesNoMessage(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	w.inline = hook.AuthorizeReceive
	w.install(allowAnyone, denyReceivingSecrets)
	w.at(1).subscriber("c", "#", 1, Persistent, civilian).Disconnect()
	p := w.at(0).connect("p")
	w.converge()
	w.links[0].Hold(true)
	w.at(1).resume("c", spy).Disconnect()
	p.Send(p.Message("secret", "", 1))
	Eventually(t, "the hooks have denied the message", func() bool { return w.b.Stats().Incidents["receive_denied"] == 1 })
	w.links[0].Hold(false)
	p.Expect("PUBACK *")
	w.at(1).resume("c", spy).Receive(`secret "" qos=1 id=1`)
}
