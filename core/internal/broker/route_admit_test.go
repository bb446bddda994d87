package broker

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// These tests run on a single broker and on a cluster, which must admit the same messages.

func refuseAtOneMiB(l *Limits) { l.RefuseWhenFull, l.MaxBacklog = true, 1<<20 }

var hundredKB = strings.Repeat("x", 100_000)

// denySecretsStably declares its hook stable, as the ACL file does, so that any node of a cluster may ask it.
var denySecretsStably = hook.Hooks{AuthorizeReceive: denySecrets, Stable: hook.AuthorizeReceive}

// runStableAndNot runs a test with a receive hook that denies secrets, declared stable and not.
func runStableAndNot(t *testing.T, test func(*world, hook.Hooks), tweaks ...func(*Limits)) {
	t.Helper()
	for name, hooks := range map[string]hook.Hooks{"stable": denySecretsStably, "not stable": denyReceivingSecrets} {
		t.Run(name, func(t *testing.T) { run(t, func(w *world) { test(w, hooks) }, tweaks...) })
	}
}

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
	runStableAndNot(t, func(w *world, hooks hook.Hooks) {
		w.inline = hook.AuthorizeReceive
		w.install(hooks)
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
		w.install(denySecretsStably)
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
		w.install(allowAnyone, denySecretsStably)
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
	runStableAndNot(t, func(w *world, hooks hook.Hooks) {
		w.install(hooks)
		w.subscriber("nosy", "#", 1, Persistent).Disconnect()
		p := w.connect("p")
		p.Publish("secret", "", 1) // it is stored, since the broker does not wait for the verdict
		Eventually(w.T, "the verdict has come", func() bool { return w.stats().Incidents["receive_denied"] >= 1 })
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
	w.install(allowAnyone, denySecretsStably)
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

// A refused message must not open a fanoutBatch, whose later messages would skip admission.
func TestAFullDiskRefusesEveryMessageOfOneRead(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.subscriber("keeper", "t", 1, Persistent).Disconnect()
		p := w.connect("p")
		for _, node := range w.nodes() {
			node.disk.full.Store(true)
		}
		w.advance(time.Second)
		p.Send(p.Message("t", "", 1), p.Message("t", "", 1), p.Message("t", "", 2), p.Message("t", "", 2))
		p.Expect("PUBACK 1 0x97", "PUBACK 2 0x97", "PUBREC 3 0x97", "PUBREC 4 0x97")
	})
}

// The plugin knows only the clients that have logged in at its own node, as one does that keeps logins in its memory.
func TestAHookThatIsNotStableIsAskedOnlyAtTheSubscribersNode(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	for _, node := range w.nodes() {
		var known sync.Map
		hooks := hook.Hooks{
			Authenticate: onLogin(func(c *hook.Client, _ *hook.Login) hook.Verdict {
				known.Store(c.ID, true)
				return hook.Allow()
			}),
			AuthorizeReceive: func(_ context.Context, c *hook.Client, _ *hook.Access) (hook.Verdict, error) {
				if _, ok := known.Load(c.ID); !ok {
					return hook.Deny("unknown"), nil
				}
				return hook.Allow(), nil
			},
		}
		w.must(node.hooks.Set(plugins.Link{Name: "p", Plugin: plugins.Native(hooks, plugins.NativeOptions{Inline: hook.AuthorizeReceive})}))
	}
	c := w.at(1).subscriber("c", "t", 1, Persistent)
	w.at(0).connect("p").Publish("t", "far", 1)
	w.at(1).connect("q").Publish("t", "near", 1)
	c.Receive(`t "far" qos=1 id=1`, `t "near" qos=1 id=2`)
}

func TestDeniedMessagesBetweenAllowedOnesLeaveTheBacklog(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		ids := w.sentEarly(1)
		w.inline = hook.AuthorizeReceive
		w.install(denyReceivingSecrets)
		c, p := w.subscriber("c", "#", 1, Persistent, With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		for i := range 6 {
			if i == 3 {
				c.Expect(ids.in(`PUBLISH open "0" qos=1 id=1`)...)
				w.cut(c, "c")
			}
			p.Publish("open", strconv.Itoa(i), 1)
			p.Publish("secret", "", 1)
		}
		w.equal([]int64{w.client("c").Queued, w.b.Stats().Queued}, []int64{5, 6})
		restart()
		w.install() // whatever is still stored would now be sent
		c = w.resume("c")
		for i := range 6 {
			packet := c.Next()
			w.equal(packet.Text[:len(`PUBLISH open "0"`)], fmt.Sprintf(`PUBLISH open "%d"`, i))
			c.Ack(mqtt.PUBACK, packet.ID)
		}
		c.ExpectNothing()
		w.equal([]int64{w.client("c").Queued, w.b.Stats().Queued}, []int64{0, 0})
	})
}
