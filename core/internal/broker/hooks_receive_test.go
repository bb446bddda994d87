package broker

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
	"github.com/weirmq/weir/sdk/go/hook"
)

var (
	denyReceivingSecrets = hook.Hooks{AuthorizeReceive: denySecrets}
	spy                  = User("u", "spy")
	civilian             = User("u", "")
)

func TestLiveAndRetainedMessagesAreCheckedForEachReceiver(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(allowAnyone, denyReceivingSecrets)
		p := w.connect("p")
		for qos := range mqtt.QoS(3) {
			for _, options := range [][]Option{{}, {Persistent, CleanStart}} {
				suffix := map[bool]string{true: fmt.Sprintf(" qos=%d id=*", qos)}[qos > 0]
				insider, outsider := w.connect("in", append(options, spy)...), w.connect("out", append(options, civilian)...)
				for _, topic := range []string{"a/secret", "bug", "z"} {
					p.Retain(topic, "old", qos)
				}
				insider.Subscribe("#", qos)
				outsider.Subscribe("#", qos)
				insider.Receive(`a/secret "old"`+suffix+" retain", `z "old"`+suffix+" retain")
				outsider.Receive(`z "old"` + suffix + " retain")
				for _, topic := range []string{"1", "secret", "2"} {
					p.Publish(topic, "", qos)
				}
				insider.Receive(`1 ""`+suffix, `secret ""`+suffix, `2 ""`+suffix)
				outsider.Receive(`1 ""`+suffix, `2 ""`+suffix)
				insider.Disconnect()
				outsider.Disconnect()
			}
		}
	})
}

func TestManyTopicsKeepTheirOrder(t *testing.T) {
	t.Parallel()
	n := testsize.Scaled(20_000) // more topics than a client's verdicts may hold
	runHooked(t, func(w *world) {
		w.install(denyReceivingSecrets)
		c, p := w.subscriber("c", "#", 0), w.connect("p")
		w.flood(p, n, func(i int) *mqtt.Publish { return p.Message(fmt.Sprint(i, []string{"", "secret"}[i%2]), "", 0) })
		for i := 0; i < n; i += 2 {
			c.Receive(fmt.Sprintf(`%d ""`, i))
		}
	})
}

func TestARestoredSessionIsAuthorizedByItsStoredProfile(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(allowAnyone, denyReceivingSecrets)
		w.subscriber("in", "#", 1, Persistent, spy).Disconnect()
		w.subscriber("out", "#", 1, Persistent, civilian).Disconnect()
		w.subscriber("demoted", "#", 1, Persistent, spy).Disconnect()
		restarts["crash"](w)
		p := w.connect("p")
		p.Publish("secret", "", 1)
		p.Publish("open", "", 1)
		w.resume("in", spy).Receive(`secret "" qos=1 id=*`, `open "" qos=1 id=*`)
		w.resume("out", civilian).Receive(`open "" qos=1 id=*`)
		w.resume("demoted", civilian).Receive(`open "" qos=1 id=*`)
	})
}

func TestADeniedMessageIsNotStored(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.inline = hook.AuthorizeReceive
		w.install(denyReceivingSecrets)
		w.subscriber("c", "#", 1, Persistent).Disconnect()
		p := w.connect("p")
		w.disk.stall()
		p.Publish("secret", "", 1) // a single broker could not acknowledge a stored message now
		w.disk.resume()
		w.equal([]int64{w.client("c").Queued, w.b.Stats().Queued}, []int64{0, 0})
	})
}

func TestAReloadAppliesToBacklogsResendsAndOldSubscriptions(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		ids := w.sentEarly(1, 3)
		c, p := w.subscriber("c", "#", 2, Persistent), w.connect("p")
		p.Publish("secret/1", "", 1)
		p.Publish("secret/2", "", 2)
		p.Publish("open/1", "", 1)
		c.Expect(ids.in(`PUBLISH secret/1 "" qos=1 id=1`, `PUBLISH secret/2 "" qos=2 id=2`, `PUBLISH open/1 "" qos=1 id=3`)...)
		w.cut(c, "c")
		p.Publish("secret/3", "", 1)
		p.Publish("open/2", "", 1)

		w.install(denyReceivingSecrets)
		c = w.resume("c")
		c.Expect(ids.in("PUBREL 2")...)
		c.Ack(mqtt.PUBCOMP, ids.of(2))
		c.Receive(ids.in(`open/1 "" qos=1 id=3 dup`, `open/2 "" qos=1 id=5`)...)
		p.Publish("secret/3", "", 0)
		p.Publish("open/3", "", 0)
		c.Receive(`open/3 ""`)

		w.install(hook.Hooks{AuthorizeReceive: new(flakyPlugin).authorize})
		p.Publish("secret/3", "again", 0)
		c.Receive(`secret/3 "again"`)
		c.Disconnect()
		w.resume("c").ExpectNothing()
	})
}

func TestABacklogOutlastsAPluginThatIsDown(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "a PINGRESP does not wait until a QoS 0 message has reached another node")
	runHooked(t, func(w *world) {
		var f flakyPlugin
		w.subscriber("c", "#", 1, Persistent).Disconnect()
		p := w.connect("p")
		p.Publish("t", "1", 1)
		f.down.Store(true)
		w.install(hook.Hooks{AuthorizeReceive: f.authorize})
		c := w.resume("c")
		p.Publish("t", "2", 1)
		w.awaitLog("plugin_failed", "hook=receive")
		p.Publish("t", "lost", 0)
		c.ExpectNothing()
		f.down.Store(false)
		w.advance(2 * time.Second)
		c.Receive(`t "1" qos=1 id=1`, `t "2" qos=1 id=2`)
		c.ExpectNothing()
	})
}

func TestAGroupsMessageGoesToAMemberThatMayReadIt(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "a group's message waits for any offline member, even one that may not receive it")
	runHooked(t, func(w *world) {
		w.install(allowAnyone, denyReceivingSecrets)
		insider := w.subscriber("in", "$share/g/#", 1, Persistent, spy)
		outsider := w.subscriber("out", "$share/g/#", 1, civilian)
		p := w.connect("p")
		for i := range 4 {
			p.Publish("secret", fmt.Sprint(i), 1)
			insider.Receive(fmt.Sprintf(`secret "%d" qos=1 id=*`, i))
		}
		insider.Disconnect()
		p.Publish("bug", "nobody may read this", 1)
		p.Publish("open", "", 1)
		outsider.Receive(`open "" qos=1 id=*`)
		w.expectCount("group_unreadable", 1)

		p.Publish("secret", "kept", 1)
		outsider.ExpectNothing()
		w.resume("in", spy).Receive(`secret "kept" qos=1 id=*`)
		outsider.ExpectNothing()
	})
}

func TestAStoredMessageDoesNotOvertakeOneThatWaitsForItsVerdict(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		g := newGate()
		w.install(hook.Hooks{AuthorizeReceive: g.authorize})
		c, p := w.subscriber("c", "t", 1, Persistent), w.connect("p")
		p.Retain("t", "old", 0)
		p.Retain("t", "new", 1)
		close(g.opened)
		c.Receive(`t "old"`, `t "new" qos=1 id=*`)
	})
}

func TestASharedQoS0MessageWaitsForAMemberThatMayReadIt(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(allowAnyone, denyReceivingSecrets)
		insider, outsider := w.subscriber("in", "$share/g/#", 0, spy), w.subscriber("out", "$share/g/#", 0, civilian)
		p := w.connect("p")
		w.flood(p, 500, func(i int) *mqtt.Publish { return p.Message(fmt.Sprint("secret/", i), "", 0) })
		var got, want []string
		for i := range 500 {
			got, want = append(got, insider.Next().Text), append(want, fmt.Sprintf(`PUBLISH secret/%d ""`, i))
		}
		if len(w.nodes()) > 1 { // messages that are forwarded to another node arrive later
			slices.Sort(got)
			slices.Sort(want)
		}
		w.equal(got, want)
		outsider.ExpectNothing()
	})
}

func TestAGroupDropsAMessageWhoseDenialsArriveSlowly(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "it calls the group of one broker directly")
	const members = 4
	run(t, func(w *world) {
		turns := make(chan struct{})
		w.install(hook.Hooks{AuthorizeReceive: func(ctx context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
			if a.Topic == "secret" {
				<-turns
			}
			return denySecrets(ctx, c, a)
		}})
		w.advance(time.Second) // the groups see the new plugin
		for i := range members - 1 {
			w.subscriber(fmt.Sprint("offline", i), "$share/g/#", 1, Persistent).Disconnect()
		}
		online, p := w.subscriber("online", "$share/g/#", 1), w.connect("p")
		p.Publish("secret", "", 1)
		p.Publish("open", "", 1)
		for i := range members {
			turns <- struct{}{}
			Eventually(w.T, "the denial has come", func() bool { return w.stats().Incidents["receive_denied"] == int64(i+1) })
			w.groupOf("online", "$share/g/#").NextSweep(w.b.now().wall) // the group looks at the verdict before it expires
			w.advance(2 * verdictLifetime)
		}
		online.Receive(`open "" qos=1 id=*`)
	})
}

func TestAReloadMakesAGroupDispatchADeniedMessageAgain(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(allowAnyone, denyReceivingSecrets)
		w.advance(time.Second)
		w.subscriber("in", "$share/g/#", 1, Persistent, spy).Disconnect()
		outsider := w.subscriber("out", "$share/g/#", 1, civilian)
		w.connect("p").Publish("secret", "", 1)
		outsider.ExpectNothing()
		w.install(allowAnyone)
		w.advance(time.Second)
		outsider.Receive(`secret "" qos=1 id=*`)
	})
}

func TestADeniedResendGoesBackToItsGroup(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(allowAnyone, denyReceivingSecrets)
		w.subscriber("other", "$share/g/#", 1, Persistent, spy).Disconnect()
		c, p := w.subscriber("c", "$share/g/#", 1, Persistent, spy), w.connect("p")
		p.Publish("secret", "", 1)
		p.Publish("open", "", 1)
		c.Expect(`PUBLISH secret "" qos=1 id=*`, `PUBLISH open "" qos=1 id=*`)
		w.cut(c, "c")
		c = w.resume("c", civilian)
		c.Receive(`open "" qos=1 id=* dup`)
		c.Disconnect()
		other := w.resume("other", spy)
		other.Receive(`secret "" qos=1 id=*`)
		other.Disconnect()
		restarts["crash"](w)
		w.resume("other", spy).ExpectNothing()
		w.resume("c", spy).ExpectNothing()
	})
}
