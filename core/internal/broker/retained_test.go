package broker

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
)

func TestRetainedMessages(t *testing.T) {
	t.Parallel()
	runVersions(t, func(w *world, v Option) {
		live, p := w.subscriber("live", "t", 0, v), w.connect("p", v)
		p.Retain("t", "1", 0)
		p.Retain("t", "2", 2)
		p.Publish("t", "passing", 0)
		p.Retain("$x", "hidden", 0)
		live.Receive(`t "1"`, `t "2"`, `t "passing"`)

		late := w.subscriber("late", "#", 1, v)
		late.Receive(`t "2" qos=1 id=* retain`)
		late.Subscribe("#", 0)
		late.Receive(`t "2" retain`)

		p.Retain("t", "", 0)
		live.Receive(`t ""`)
		w.subscriber("later", "#", 1, v).ExpectNothing()
	})
}

func TestRetainedAndPipelining(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		c := w.connect("a", kind)
		retained := func(payload string) *mqtt.Publish {
			return &mqtt.Publish{Topic: []byte("t"), Payload: []byte(payload), Retain: true}
		}
		c.Send(retained("before"), &mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "t")}, retained("after"), Ping)
		c.Expect("SUBACK 0x00", `PUBLISH t "before" retain`, `PUBLISH t "after"`, "PINGRESP")
	})
}

func TestInputBehindASubscribeAlwaysResumes(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.connect("a", Persistent)
		c.Retain("other", "x", 1)
		for range testsize.Scaled(3000) {
			c.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "t")}, Ping)
			c.Expect("SUBACK 0x00", "PINGRESP")
		}
	})
}

func TestUnusualTopicsSurviveARestart(t *testing.T) {
	t.Parallel()
	topics := []string{"z/Living Room", "spBv1.0/g", "/a", "a/", "a//b", "温度/室内", "a", "a/b", "/", "a\x01b", "\ufeffa"}
	slices.Sort(topics)
	runRestarts(t, func(w *world, restart func()) {
		p := w.connect("p")
		for _, topic := range topics {
			p.Retain(topic, "old", 1)
			c := w.subscriber(topic, topic, 1, Persistent)
			c.Receive(topic + ` "old" qos=1 id=* retain`)
			c.Disconnect()
		}
		restart()
		all := w.subscriber("all", "#", 0)
		for _, topic := range topics {
			all.Receive(topic + ` "old" retain`)
		}
		p = w.connect("p")
		for _, topic := range topics {
			p.Publish(topic, "new", 1)
		}
		for _, topic := range topics {
			c := w.resume(topic)
			c.Receive(topic + ` "new" qos=1 id=*`)
			c.ExpectNothing()
		}
	})
}

// retainMany publishes n retained messages, to the topics t/00000, t/00001 and so on.
func retainMany(w *world, p *Client, n int, payload string) {
	w.flood(p, n, func(i int) *mqtt.Publish {
		m := p.Message(fmt.Sprintf("t/%05d", i), payload, 1)
		m.Retain = true
		return m
	})
}

func TestManyRetainedAtTheClientsPace(t *testing.T) {
	t.Parallel()
	testsize.FullOnly(t)
	const topics = 20_000
	for qos := range mqtt.QoS(2) {
		t.Run(fmt.Sprint("QoS ", qos), func(t *testing.T) {
			runSessionKinds(t, func(w *world, kind Option) {
				p := w.connect("p")
				retainMany(w, p, topics, string(make([]byte, 500))) // 10 MB, far beyond the output limit
				c := w.subscriber("slow", "#", qos, kind, With(mqtt.ReceiveMaximum, 50))
				last := map[string]string{}
				for i, fresh := 0, 0; len(last) < topics || fresh < 20; i++ {
					if i < 10_000 && i%500 == 0 { // publish both to topics that the subscriber has seen and to topics that it has not
						m := p.Message(fmt.Sprintf("t/%05d", i*7919%topics), "new", 1)
						m.Retain = i%1000 == 0
						p.Complete(m)
					}
					m := c.Next().Publish
					if last[string(m.Topic)] == "new" {
						w.Fatalf("%s went back to an older value", m.Topic)
					}
					last[string(m.Topic)] = string(m.Payload)
					if string(m.Payload) == "new" {
						fresh++
					}
					if qos > 0 {
						c.Ack(mqtt.PUBACK, m.ID)
					}
				}
				c.ExpectNothing()
				w.expectCount("output_shed", 0)
			}, func(l *Limits) { l.MaxClientOutput = 1 << 20 })
		})
	}
}

func TestRetainedDeliveryGoesOnAfterAResume(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		p := w.connect("p")
		retainMany(w, p, 3, "old")
		c := w.subscriber("a", "#", 1, Persistent, With(mqtt.ReceiveMaximum, 1))
		c.Receive(`t/00000 "old" qos=1 id=* retain`)
		id := c.Expect(`PUBLISH t/00001 "old" qos=1 id=* retain`).ID
		p.Publish("t/00002", "new", 1)
		w.flush()
		restart()
		c = w.resume("a")
		c.Receive(fmt.Sprintf(`t/00001 "old" qos=1 id=%d dup retain`, id), `t/00002 "old" qos=1 id=* retain`, `t/00002 "new" qos=1 id=*`)
		c.Disconnect()
		restart()
		w.resume("a").ExpectNothing()
	})
}

func TestRetainedOverwrittenAtQoS0WhileOffline(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		p := w.connect("p")
		retainMany(w, p, 2, "old")
		c := w.subscriber("a", "#", 1, Persistent, With(mqtt.ReceiveMaximum, 1))
		c.Next()
		w.cut(c, "a")
		p.Retain("t/00001", "new", 0)
		w.flush()
		restart()
		w.resume("a").Receive(`t/00000 "old" qos=1 id=* dup retain`, `t/00001 "new" retain`)
	})
}

func TestRetainedFollowsTheOlderBacklog(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.subscriber("a", "t", 1, Persistent).Disconnect()
		p := w.connect("p")
		p.Retain("t", "1", 1)
		p.Retain("t", "2", 1)
		p.Retain("t", "3", 0)
		c := w.resume("a", With(mqtt.ReceiveMaximum, 1))
		c.Expect(`PUBLISH t "1" qos=1 id=1`)
		c.Subscribe("t", 1)
		c.Ack(mqtt.PUBACK, 1)
		c.Receive(`t "2" qos=1 id=2`, `t "3" retain`)
	})
}

func TestUnsubscribeEndsTheRetainedMessages(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		p := w.connect("p")
		retainMany(w, p, 3, "x")
		c := w.subscriber("a", "t/#", 1, kind, With(mqtt.ReceiveMaximum, 1))
		id := c.Next().ID
		c.Subscribe("other", 0)
		p.Publish("other", "waited", 0)
		c.Send(&mqtt.Unsubscribe{ID: 1, Filters: []string{"t/#"}})
		c.Expect("UNSUBACK 0x00", `PUBLISH other "waited"`)
		c.Ack(mqtt.PUBACK, id)
		c.ExpectNothing()
	})
}

func TestRetainedExpiry(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		p := w.connect("p")
		p.Retain("t", "x", 1, Int(mqtt.MessageExpiry, 10))
		p.Retain("renewed", "x", 1, Int(mqtt.MessageExpiry, 10))
		p.Retain("renewed", "y", 1)
		w.advance(4 * time.Second)
		restart()
		w.subscriber("a", "t", 0).Receive(`t "x" retain expiry=6`)
		w.advance(5500 * time.Millisecond)
		w.subscriber("b", "t", 0).Receive(`t "x" retain expiry=1`)
		w.advance(500 * time.Millisecond)
		w.subscriber("c", "t", 0).ExpectNothing()
		w.advance(time.Second)
		Eventually(w.T, "it is reclaimed", func() bool { return w.stats().Retained == 1 })
		w.subscriber("d", "#", 0).Receive(`renewed "y" retain`)
	})
}

func TestASubscribeKeepsTheOrderOfMessagesThatWaitForTheDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		c, early, late := w.subscriber("a", "t", 1, Persistent), w.connect("early"), w.connect("late")
		w.cut(w.subscriber("offline", "t", 1, Persistent), "offline")
		large := strings.Repeat("1", maxEarlyCopies)
		early.Retain("r", "old", 0)
		w.flush()
		w.disk.stall()
		// A message with a large payload and two receivers is not sent early.
		early.Send(early.Message("t", large, 1), early.Message("t", "2", 0), early.Message("t", "3", 1))
		Eventually(w.T, "the messages are routed", func() bool { return w.stats().MessagesReceived == 4 })
		c.Send(&mqtt.Subscribe{ID: 9, Subscriptions: filters(0, "r")})
		Eventually(w.T, "the subscription is made", func() bool { return w.stats().Subscriptions == 3 })
		late.Publish("r", "new", 0)
		w.disk.resume()
		c.Expect("SUBACK 0x00")
		w.equal(len(c.Next().Publish.Payload), len(large))
		c.Receive(`t "2"`, `t "3" qos=1 id=2`, `r "old" retain`, `r "new"`)
	})
}
