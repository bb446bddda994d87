package broker

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

const testBudget = 16 << 10

func smallBudgets(l *Limits) { l.SessionBudget, l.SubscriptionBudget = testBudget, testBudget }

// runInMemory runs a test that does not depend on the transport, on a single broker and on a cluster.
func runInMemory(t *testing.T, test func(*world), tweaks ...func(*Limits)) {
	t.Helper()
	for _, over := range []string{"memory", "memory/cluster"} {
		t.Run(over, func(t *testing.T) { test(newWorld(t, over, tweaks...)) })
	}
}

// fillSessions stores offline sessions until one is refused, and returns their number.
func (w *world) fillSessions() (n int) {
	w.Helper()
	for ; n < 100; n++ {
		c := w.sendConnect(NewConnect(fmt.Sprint("filler", n), Persistent))
		if p := c.Next(); p.Text == "CONNACK 0x97" {
			return n
		}
		c.Disconnect()
		w.flush()
	}
	w.Fatal("no session was refused")
	return 0
}

// expectUnusedBudgets waits until no node counts any memory for sessions or subscriptions.
func (w *world) expectUnusedBudgets() {
	w.Helper()
	for _, node := range w.nodes() {
		if !Within(func() bool {
			w.advance(time.Second)
			return node.b.sessionsWeight() == 0 && node.b.subscriptionsWeight() == 0 && node.b.quotas.clients.Load() == 0
		}) {
			w.Fatalf("still in use: %v", node.b.Usage())
		}
	}
}

func TestSessionBudget(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		largeWill := Will("w", strings.Repeat("x", 2<<10), 0, nil)
		w.connect("large", Persistent, largeWill).Disconnect()
		if n := w.fillSessions(); n < 3 {
			w.Fatalf("only %d sessions fit", n)
		}
		w.awaitLog("incident=session_budget", "client=filler", "raise session_budget")
		for range w.nodes() {
			w.sendConnect(NewConnect("newcomer", Persistent)).ExpectEnd("CONNACK 0x97")
		}
		w.sendConnect(NewConnect("newcomer", Persistent, Version(mqtt.V311))).Expect("CONNACK 0x88")

		w.resume("large", largeWill).Disconnect()
		w.resume("filler0", Will("status", "gone", 1, nil), User("name", "")).Disconnect()
		w.connect("filler1", Persistent, CleanStart).Disconnect()
		w.sendConnect(NewConnect("filler1", Persistent, largeWill)).ExpectEnd("CONNACK 0x97")

		clean := w.connect("clean", Will("status", "gone", 1, nil))
		w.sendConnect(NewConnect("clean", Persistent)).ExpectEnd("CONNACK 0x97")
		clean.ExpectNothing()
		clean.Disconnect()
		w.sendConnect(NewConnect(kilobytes16)).ExpectEnd("CONNACK 0x97")
		w.sendConnect(NewConnect("c", User(kilobytes16, ""))).ExpectEnd("CONNACK 0x97")
		w.sendConnect(NewConnect("c", Will("w", kilobytes16, 0, nil))).ExpectEnd("CONNACK 0x97")

		w.connect("large").Disconnect()
		w.flush()
		w.connect("newcomer", Persistent)
	}, smallBudgets)
}

func TestSubscriptionBudget(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		c := w.connect("c", Persistent)
		c.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(1, kilobytes16, "$share/"+kilobytes16+"/a", "first")})
		c.Expect("SUBACK 0x97 0x97 0x01")
		w.awaitLog("incident=subscription_budget", "client=c", "raise subscription_budget")

		many := &mqtt.Subscribe{ID: 2}
		for i := range 1000 {
			many.Subscriptions = append(many.Subscriptions, filters(1, fmt.Sprint(1000+i))...)
		}
		c.Send(many)
		granted := strings.Count(c.Next().Text, "0x01")
		if granted < 10 || int64(granted) > testBudget/quota.Subscription("1000") {
			w.Fatalf("%d subscriptions were granted", granted)
		}
		w.expectCount("subscription_budget", int64(2+1000-granted))
		if n := strings.Count(w.logs(), "incident=subscription_budget"); n > 2 {
			w.Errorf("two packets have made %d lines in the log", n)
		}
		c.Subscribe("first", 2)
		w.flush()
		old := w.connect("old", Persistent, Version(mqtt.V311))
		old.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(1, "new/#")})
		old.Expect("SUBACK 0x80")

		clean := w.connect("clean")
		clean.Send(&mqtt.Subscribe{ID: 1, Subscriptions: many.Subscriptions[:fewSubscriptions+1]})
		clean.Expect("SUBACK" + strings.Repeat(" 0x01", fewSubscriptions) + " 0x97")
		clean.Disconnect()

		w.connect("c").Disconnect()
		w.flush()
		old.Subscribe("new/#", 1)
	}, func(l *Limits) { l.SubscriptionBudget = testBudget })
}

func TestEndedSessionsFreeTheirBudgets(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		many := &mqtt.Subscribe{ID: 1, Subscriptions: filters(1, "$share/g/a", "b/+")}
		for i := range filtersPerPart + 1 {
			many.Subscriptions = append(many.Subscriptions, filters(1, fmt.Sprint(i))...)
		}
		for i, expiry := range []uint32{0, 0, 2, 2, 2} {
			id := fmt.Sprint(min(i, 3))
			c := w.sendConnect(NewConnect(id, Expiry(expiry), Will("w", "x", 1, Int(mqtt.WillDelay, 1))), many, many)
			for _, want := range []mqtt.Type{mqtt.CONNACK, mqtt.SUBACK, mqtt.SUBACK} {
				if p := c.Next(); p.Type != want {
					w.Fatalf("got %s", p.Text)
				}
			}
			for range idsPerBlock + 1 {
				c.Send(c.Message("t", "", 2))
				c.Expect("PUBREC *")
			}
			w.cut(c, id)
		}
		w.stop()
		w.start()
		w.expectUnusedBudgets()
	}, func(l *Limits) { l.SessionBudget, l.SubscriptionBudget = 1<<30, 1<<30 })
}

func TestAStoreBeyondTheLimitsOpensWhole(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		const sessions = 40
		for i := range sessions {
			c := w.subscriber(fmt.Sprint(i), fmt.Sprint("t/", i), 1, Persistent)
			c.Retain(fmt.Sprint("r/", i), "x", 1)
			c.Disconnect()
		}
		w.stop()
		smallBudgets(&w.limits)
		w.limits.MaxRetained = 1
		w.start()

		w.sendConnect(NewConnect("new", Persistent)).ExpectEnd("CONNACK 0x97")
		p := w.connect("p")
		for i := range sessions {
			p.Publish(fmt.Sprint("t/", i), "x", 1)
			p.Retain(fmt.Sprint("r/", i), "y", 1)
			c := w.resume(fmt.Sprint(i), Will("status", "gone", 0, nil))
			c.Receive(`t/* "x" qos=1 id=*`)
			c.Subscribe(fmt.Sprint("t/", i), 0)
		}
		w.subscriber("reader", "r/#", 0).Receive(slices.Repeat([]string{`r/* "y" retain`}, sessions)...)
	})
}

func TestUnreleasedPacketIDsAreBounded(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		c, accepted := w.connect("c", Persistent), 0
		for ; accepted < 1000; accepted++ {
			c.Send(c.Message("t", "", 2))
			if strings.HasSuffix(c.Next().Text, " 0x97") {
				break
			}
		}
		if accepted < idsPerBlock || accepted*quota.PacketID > testBudget/2 {
			w.Fatalf("%d ids were accepted", accepted)
		}
		w.connect("other").Publish("t", "", 2)
		c.Ack(mqtt.PUBREL, 1)
		c.Expect("PUBCOMP 1")
		c.Publish("t", "", 2)
	}, smallBudgets)
}

func TestOneSessionCannotUseUpThePacketIDsOfOthers(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		greedy := w.connect("greedy", Persistent)
		for range 3 * modestIDs {
			greedy.Send(greedy.Message("t", "", 2))
			if strings.HasSuffix(greedy.Next().Text, " 0x97") {
				break
			}
		}
		w.awaitLog("session_budget", "await their PUBREL")
		other := w.connect("other")
		for range 3 * idsPerBlock {
			other.Send(other.Message("t", "", 2))
			other.Expect("PUBREC *")
		}
	}, func(l *Limits) { l.SessionBudget, l.ReceiveMaximum = 8*modestIDs*quota.PacketID, 10*modestIDs })
}

func TestRepeatedSubscriptionsDoNotPileUpReplays(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		w.connect("p").Retain("r", "x", 1)
		c := w.connect("c", Persistent, With(mqtt.ReceiveMaximum, 1))
		c.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(1, slices.Repeat([]string{"r"}, 1000)...)})
		c.Expect("SUBACK"+strings.Repeat(" 0x01", 1000), `PUBLISH r "x" qos=1 id=* retain`)
		w.stop()
		w.start()
		w.resume("c", With(mqtt.ReceiveMaximum, 1))
		for _, node := range w.nodes() {
			node.b.clients.each(func(cl *client) {
				cl.mu.Lock()
				defer cl.mu.Unlock()
				if n := cl.session.Replays(); n > 1+maxRepeatedReplays {
					w.Errorf("the session has %d replays", n)
				}
			})
		}
	})
}

func TestDiagnosticsOfDepartedClientsAreBoundedInBytes(t *testing.T) {
	t.Parallel()
	var s shard
	for i := range 2 * maxGone {
		s.keepDiagnostics(fmt.Sprint(i), new(clientDiagnostics))
	}
	if len(s.gone) != maxGone {
		t.Errorf("%d short entries are kept", len(s.gone))
	}
	for i := range 2 * maxGone {
		s.keepDiagnostics(fmt.Sprint(i), &clientDiagnostics{lastDisconnect: newDisconnectInfo(1, kilobytes16)})
	}
	if n := len(s.gone); n*512 > maxGoneText || s.gone[n-1].id != fmt.Sprint(2*maxGone-1) {
		t.Errorf("%d long entries are kept, up to %s", n, s.gone[n-1].id)
	}
}

func retainedMessage(c *Client, topic, payload string, qos mqtt.QoS) *mqtt.Publish {
	p := c.Message(topic, payload, qos)
	p.Retain = true
	return p
}

func twoRetained(l *Limits) { l.MaxRetained = 2 }

func TestRetainedLimit(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		s, p := w.subscriber("s", "new", 0), w.connect("p")
		// One write, so that the first messages are not committed when the later ones are decided.
		p.Send(
			retainedMessage(p, "a", "1", 1), retainedMessage(p, "b", "1", 1), retainedMessage(p, "b", "2", 1),
			retainedMessage(p, "new", "refused", 1), retainedMessage(p, "a", "2", 1), retainedMessage(p, "new", "refused", 2),
		)
		p.Expect("PUBACK 1", "PUBACK 2", "PUBACK 3", "PUBACK 4 0x97", "PUBACK 5", "PUBREC 6 0x97")
		w.awaitLog("incident=retained_limit", "client=p", "raise max_retained")
		p.Retain("new", "forwarded", 0)
		s.Receive(`new "forwarded"`)
		old := w.connect("old", Version(mqtt.V311))
		old.Retain("a", "3", 2)
		old.Send(retainedMessage(old, "new", "refused", 1))
		old.ExpectEnd()
		w.expectCount("retained_limit", 4)
		w.subscriber("late", "#", 0).Receive(`a "3" retain`, `b "2" retain`)

		p.Send(retainedMessage(p, "b", "", 1), retainedMessage(p, "c", "1", 1))
		p.Expect("PUBACK 7", "PUBACK 8")
	}, twoRetained)
}

func TestRetainedLimitAppliesToWillsPluginsAndTheEmbeddingProgram(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		publish := func(topic string, qos mqtt.QoS) error {
			return w.b.Publish(w.Context(), &mqtt.Publish{Topic: []byte(topic), Payload: []byte("x"), QoS: qos, Retain: true})
		}
		w.must(publish("a", 1))
		w.must(publish("b", 1))
		w.must(publish("b", 0))
		plugin := &pluginPublisher{b: w.b}
		w.must(plugin.Publish(w.Context(), &hook.Message{Topic: "b", Payload: []byte("x"), QoS: 1, Retain: true}))
		for _, err := range []error{
			publish("new", 0), publish("new", 1),
			plugin.Publish(w.Context(), &hook.Message{Topic: "new", Payload: []byte("x"), QoS: 1, Retain: true}),
		} {
			if err == nil || !strings.Contains(err.Error(), "max_retained") {
				w.Errorf("got %v", err)
			}
		}
		w.flush()

		s := w.subscriber("s", "#", 0)
		s.Receive(`a "x" retain`, `b "x" retain`)
		w.connect("c", Will("new", "will", 1, nil), RetainWill).Cut()
		s.Receive(`new "will"`)
		w.connect("d", Will("a", "will", 1, nil), RetainWill)
		w.connect("d").Retain("a", "back", 1) // the CONNACK follows the will
		s.Receive(`a "will"`, `a "back"`)
		w.connect("e", Will("b", "will", 1, nil), RetainWill).Cut()
		s.Receive(`b "will"`)
		w.flush()
		late := w.subscriber("late", "#", 0)
		late.Receive(`a "back" retain`, `b "will" retain`)
		late.ExpectNothing()
	}, twoRetained)
}
