package broker

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
)

// xAt returns the pattern for the message "x" on topic t, delivered at the given QoS.
func xAt(qos mqtt.QoS) string {
	if qos == 0 {
		return `t "x"`
	}
	return fmt.Sprintf(`t "x" qos=%d id=*`, qos)
}

// runSessionKinds runs a test for a clean and a persistent session.
func runSessionKinds(t *testing.T, test func(*world, Option), tweaks ...func(*Limits)) {
	t.Helper()
	t.Run("clean", func(t *testing.T) { run(t, func(w *world) { test(w, CleanStart) }, tweaks...) })
	t.Run("persistent", func(t *testing.T) { run(t, func(w *world) { test(w, Persistent) }, tweaks...) })
}

func TestEveryVersionAndQoSExchangeMessages(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		var subscribers [3][]*Client
		for granted := range mqtt.QoS(3) {
			for _, v := range versions {
				subscribers[granted] = append(subscribers[granted], w.subscriber(fmt.Sprint("s", v, granted), "t", granted, Version(v), kind))
			}
		}
		for _, v := range versions {
			publisher := w.connect(fmt.Sprint("p", v), Version(v), kind)
			for qos := range mqtt.QoS(3) {
				publisher.Publish("t", "x", qos)
				for granted, clients := range subscribers {
					for _, c := range clients {
						c.Receive(xAt(min(qos, mqtt.QoS(granted))))
						c.ExpectNothing()
					}
				}
			}
		}
	})
}

func TestOnePublishersOrderHoldsAcrossQoS(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		c := w.subscriber("a", "t", 1, kind)
		var packets []Appender
		for i, qos := range []mqtt.QoS{1, 0, 1, 1, 0, 0, 2, 0} {
			packets = append(packets, c.Message("t", strconv.Itoa(i), qos, Int(mqtt.MessageExpiry, 0)))
		}
		c.Send(append(packets, Ping)...)
		var got string
		for p := c.Next(); p.Type != mqtt.PINGRESP; p = c.Next() {
			got += string(p.Publish.Payload)
		}
		if got != "01234567" {
			w.Error(got)
		}
	})
}

func TestWildcardsAndTheDollarRule(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		all, plus, dollar := w.subscriber("all", "#", 0), w.subscriber("plus", "+/b", 0), w.subscriber("dollar", "$x/#", 0)
		p := w.connect("p")
		for _, topic := range []string{"a/b", "$x/b", "/b", "a/b/c", "$x"} {
			p.Publish(topic, "", 0)
		}
		all.Receive(`a/b ""`, `/b ""`, `a/b/c ""`)
		plus.Receive(`a/b ""`, `/b ""`)
		dollar.Receive(`$x/b ""`, `$x ""`)
		all.ExpectNothing()
	})
}

func TestClientsCannotPublishToSYS(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		watcher, v5, v3 := w.subscriber("w", "$SYS/#", 2), w.connect("v5"), w.connect("v3", Version(mqtt.V311))
		v5.Send(v5.Message("$SYS/a", "", 0), v5.Message("$SYS/a", "", 1), v5.Message("$SYS", "", 2))
		v5.Expect("PUBACK 1 0x87", "PUBREC 2 0x87")
		v3.Retain("$SYS/a", "x", 1)
		v3.Publish("$SYS/a", "x", 2)
		w.cut(w.connect("bridge", Will("$SYS/a", "0", 1, nil), RetainWill), "bridge")
		watcher.Subscribe("$SYS/a", 0)
		watcher.ExpectNothing()
		w.expectCount("reserved_topic", 6)
	})
}

func TestOverlappingSubscriptionsGetOneCopy(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		var clients []*Client
		for i := range 2 * routing.FewRecipients {
			c := w.connect(strconv.Itoa(i), kind)
			c.SubscribeWith(mqtt.Subscription{Filter: "a/b"}, Int(mqtt.SubscriptionID, 1))
			c.SubscribeWith(mqtt.Subscription{Filter: "#", QoS: 1}, nil)
			c.SubscribeWith(mqtt.Subscription{Filter: "a/+"}, Int(mqtt.SubscriptionID, 268_435_455))
			clients = append(clients, c)
			w.connect("p").Publish("a/b", "x", 2)
			for _, c := range clients {
				c.Receive(`a/b "x" qos=1 id=* sub=1 sub=268435455`)
				c.ExpectNothing()
			}
		}
	})
}

func TestSubscriptionOptions(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		c, p := w.connect("a", kind), w.connect("p")
		c.SubscribeWith(mqtt.Subscription{Filter: "t", QoS: 1, NoLocal: true, RetainAsPublished: true}, nil)
		c.Retain("t", "own", 1)
		p.Retain("t", "other", 1)
		c.Receive(`t "other" qos=1 id=* retain`)

		c.SubscribeWith(mqtt.Subscription{Filter: "t", RetainHandling: mqtt.SendRetainedIfNew}, nil)
		c.SubscribeWith(mqtt.Subscription{Filter: "t/#", RetainHandling: mqtt.SendNoRetained}, nil)
		p.Retain("t", "replaced", 1)
		c.Receive(`t "replaced"`)
		c.SubscribeWith(mqtt.Subscription{Filter: "+", RetainHandling: mqtt.SendRetainedIfNew}, Int(mqtt.SubscriptionID, 9))
		c.Receive(`t "replaced" retain sub=9`)

		c.Send(&mqtt.Unsubscribe{ID: 1, Filters: []string{"t", "never", "+", "t/#"}})
		c.Expect("UNSUBACK 0x00 0x11 0x00 0x00")
		p.Publish("t", "unheard", 1)
		c.ExpectNothing()
	})
}

func TestPropertiesAreForwardedInOrder(t *testing.T) {
	t.Parallel()
	props := Int(mqtt.PayloadFormat, 1).AddUser("b", "1").AddString(mqtt.ContentType, "text").AddUser("a", "2").AddUser("b", "3").
		AddString(mqtt.ResponseTopic, "reply/to").AddString(mqtt.CorrelationData, "42")
	const text = " format=1 user:b=1 type=text user:a=2 user:b=3 response=reply/to correlation=42"
	runRestarts(t, func(w *world, restart func()) {
		live, old := w.subscriber("live", "t", 0), w.subscriber("old", "t", 0, Version(mqtt.V311))
		w.subscriber("stored", "t", 1, Persistent).Disconnect()
		w.connect("p").Retain("t", "x", 1, props)
		live.Receive(`t "x"` + text)
		old.Receive(`t "x"`)
		restart()
		w.resume("stored").Receive(`t "x" qos=1 id=*` + text)
		w.subscriber("late", "t", 0).Receive(`t "x" retain` + text)
	})
}

func TestTopicAliases(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		ids := w.sentEarly(1, 2, 3, 4)
		plain, aliased := w.subscriber("plain", "#", 0), w.subscriber("s", "#", 1, Persistent, With(mqtt.TopicAliasMaximum, 1))
		p := w.connect("p")
		p.Publish("a", "1", 1, Int(mqtt.TopicAlias, 7))
		p.Publish("", "2", 1, Int(mqtt.TopicAlias, 7))
		p.Publish("b", "3", 1, Int(mqtt.TopicAlias, 7))
		p.Publish("", "4", 1, Int(mqtt.TopicAlias, 7))
		plain.Receive(`a "1"`, `a "2"`, `b "3"`, `b "4"`)
		aliased.Expect(ids.in(`PUBLISH a "1" qos=1 id=1 alias=1`, `PUBLISH "2" qos=1 id=2 alias=1`, `PUBLISH b "3" qos=1 id=3`, `PUBLISH b "4" qos=1 id=4`)...)

		w.cut(aliased, "s")
		w.resume("s", With(mqtt.TopicAliasMaximum, 1)).Expect(ids.in(`PUBLISH a "1" qos=1 id=1 dup`, `PUBLISH a "2" qos=1 id=2 dup`)...)
		p = w.connect("p")
		p.Send(p.Message("", "5", 0, Int(mqtt.TopicAlias, 7)))
		p.ExpectEnd("DISCONNECT 0x82")
	})
}

func TestClientReceiveMaximum(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		ids := w.sentEarlyIfPersistent(kind, 1)
		c, p := w.subscriber("a", "t", 2, kind, With(mqtt.ReceiveMaximum, 2)), w.connect("p")
		for i, qos := range []mqtt.QoS{1, 2, 2, 1, 1, 0} {
			p.Publish("t", strconv.Itoa(i), qos)
		}
		c.Expect(ids.in(`PUBLISH t "0" qos=1 id=1`, `PUBLISH t "1" qos=2 id=2`, `PUBLISH t "5"`)...)
		c.Ack(mqtt.PUBREC, ids.of(2))
		c.Expect(ids.in("PUBREL 2")...)
		c.ExpectNothing()
		c.Ack(mqtt.PUBCOMP, ids.of(2))
		c.Expect(ids.in(`PUBLISH t "2" qos=2 id=3`)...)
		c.Send(&mqtt.Ack{Type: mqtt.PUBREC, ID: ids.of(3), Reason: mqtt.UnspecifiedError})
		c.Expect(ids.in(`PUBLISH t "3" qos=1 id=4`)...)
		c.ExpectNothing()
	})
}

func TestClientMaximumPacketSize(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		c, p := w.subscriber("a", "t", 2, kind, With(mqtt.MaximumPacketSize, 40), With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		for qos := range mqtt.QoS(3) {
			p.Publish("t", string(make([]byte, 35)), qos)
		}
		const fits = "12345678901234567890123456789012" // 40 bytes at QoS 1
		p.Publish("t", fits, 1)
		c.Receive(`t "` + fits + `" qos=1 id=*`)
		w.expectCount("message_too_large", 3)

		c.Send(Raw{0x30, 0})
		if got := c.Expect("DISCONNECT 0x81"); len(got.Properties) > 0 {
			w.Errorf("the Reason String should have been left out: %q", got.Properties)
		}
	})
}

func TestAcknowledgementsForUnknownIDs(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		ids := w.sentEarlyIfPersistent(kind, 1)
		c, p := w.subscriber("a", "t", 1, kind, With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		p.Publish("t", "1", 1)
		p.Publish("t", "2", 1)
		c.Expect(ids.in(`PUBLISH t "1" qos=1 id=1`)...)
		for _, t := range []mqtt.Type{mqtt.PUBACK, mqtt.PUBREC, mqtt.PUBREL, mqtt.PUBCOMP} {
			c.Ack(t, 99)
		}
		c.Ack(mqtt.PUBCOMP, ids.of(1)) // id 1 is in flight, but awaits a PUBACK
		c.Expect("PUBREL 99 0x92", "PUBCOMP 99 0x92")
		c.ExpectNothing()
		c.Ack(mqtt.PUBACK, ids.of(1))
		c.Ack(mqtt.PUBACK, ids.of(1))
		c.Expect(ids.in(`PUBLISH t "2" qos=1 id=2`)...)

		old := w.connect("old", Version(mqtt.V311), kind)
		old.Ack(mqtt.PUBREC, 5)
		old.Ack(mqtt.PUBREL, 5)
		old.Expect("PUBREL 5", "PUBCOMP 5")
	})
}

func TestPacketIDsWrapAroundAndSkipAnUnacknowledgedID(t *testing.T) {
	t.Parallel()
	testsize.FullOnly(t)
	runSessionKinds(t, func(w *world, kind Option) {
		c, p := w.subscriber("a", "t", 1, kind), w.connect("p")
		p.Publish("t", "held", 1)
		held := c.Next().ID
		for range 140 {
			w.flood(p, 500, func(int) *mqtt.Publish { return p.Message("t", "", 1) })
			var acks []Appender
			for range 500 {
				id := c.Next().ID
				acks = append(acks, &mqtt.Ack{Type: mqtt.PUBACK, ID: id})
				if id == held {
					w.Fatalf("id %d was used twice", id)
				}
			}
			c.Send(acks...)
		}
	})
}

func TestTimedRetry(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		ids := w.sentEarlyIfPersistent(kind, 1)
		old, v5, p := w.subscriber("old", "t", 2, Version(mqtt.V311), kind), w.subscriber("v5", "t", 2, kind), w.connect("p")
		p.Publish("t", "1", 1)
		p.Publish("t", "2", 2)
		old.Expect(ids.in(`PUBLISH t "1" qos=1 id=1`, `PUBLISH t "2" qos=2 id=2`)...)
		v5.Expect(ids.in(`PUBLISH t "1" qos=1 id=1`, `PUBLISH t "2" qos=2 id=2`)...)
		old.Ack(mqtt.PUBREC, ids.of(2))
		old.Expect(ids.in("PUBREL 2")...)
		for _, wait := range []time.Duration{5 * time.Second, 10 * time.Second, 20 * time.Second} {
			old.ExpectNothing()
			w.advance(wait - 100*time.Millisecond)
			old.ExpectNothing()
			w.advance(100 * time.Millisecond)
			old.Expect(ids.in(`PUBLISH t "1" qos=1 id=1 dup`, "PUBREL 2")...)
		}
		old.Ack(mqtt.PUBACK, ids.of(1))
		old.Ack(mqtt.PUBCOMP, ids.of(2))
		old.ExpectNothing()
		w.advance(time.Hour)
		old.ExpectNothing()
		v5.ExpectNothing()
	}, func(l *Limits) { l.RetryInterval = 5 * time.Second })
}

func TestNoRetryByDefault(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.subscriber("a", "t", 1, Version(mqtt.V311), Persistent)
		w.connect("p").Publish("t", "1", 1)
		c.Next()
		w.advance(time.Hour)
		c.ExpectNothing()
	})
}

func TestPayloadsOfAllSizesInAnyFragments(t *testing.T) {
	t.Parallel()
	testsize.FullOnly(t)
	runSessionKinds(t, func(w *world, kind Option) {
		subscribers := []*Client{w.subscriber("a", "t", 1, kind), w.subscriber("b", "t", 0, Version(mqtt.V31))}
		p, random := w.connect("p"), rand.NewChaCha8([32]byte{})
		for _, size := range []int{0, 1, 120, 121, 122, 600, 16_376, 16_384, 65_536, 2_097_152, 16<<20 - 11} {
			message := p.Message("t", "", 1)
			message.Payload = make([]byte, size)
			_, _ = random.Read(message.Payload)
			packet := message.Append(nil, mqtt.V5)
			for i := range min(len(packet)-1, 8) {
				p.Send(Raw(packet[i : i+1]))
				w.awaitLoops()
			}
			p.Send(Raw(packet[min(len(packet)-1, 8):]))
			p.Expect("PUBACK *")
			for _, c := range subscribers {
				if got := c.Next(); !bytes.Equal(got.Publish.Payload, message.Payload) {
					w.Fatalf("%d bytes arrived as %s", size, got.Text)
				} else if got.ID != 0 {
					c.Ack(mqtt.PUBACK, got.ID)
				}
			}
		}
	})
}
