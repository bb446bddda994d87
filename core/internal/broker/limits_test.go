package broker

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
)

func TestSubscriptionAndLevelLimits(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		subscribe := &mqtt.Subscribe{ID: 1, Subscriptions: filters(1, "a/b/c/d", "$share/g/a/b/c", "a", "b", "a")}
		v5, v3 := w.connect("v5"), w.connect("v3", Version(mqtt.V311))
		v5.Send(subscribe, v5.Message("a/b/c/d", "", 1))
		v5.Expect("SUBACK 0x8F 0x01 0x01 0x97 0x01", "PUBACK 1 0x90")
		v3.Send(subscribe)
		v3.Expect("SUBACK 0x80 0x01 0x01 0x80 0x01")
		w.awaitLog("client=v5", "at most 3 levels")
		w.awaitLog("client=v5", "at most 2 subscriptions")
		w.expectCount("subscription_limit", 2)
	}, func(l *Limits) { l.MaxTopicLevels, l.MaxSubscriptions = 3, 2 })
}

func TestInboundReceiveMaximum(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.connect("qos2")
		c.Publish("t", "", 2)
		c.Send(c.Message("t", "", 2), c.Message("t", "", 2), c.Message("t", "", 2))
		c.ExpectEnd("PUBREC 2", "PUBREC 3", "DISCONNECT 0x93")

		w.subscriber("keeper", "t", 1, Persistent).Disconnect()
		c = w.connect("qos1")
		w.disk.stall()
		c.Send(c.Message("t", "", 1), c.Message("t", "", 1), c.Message("t", "", 1))
		w.awaitLog("client=qos1", "receive_maximum")
		w.disk.resume()
		c.ExpectEnd("PUBACK 1", "PUBACK 2", "DISCONNECT 0x93")

		old := w.connect("old", Version(mqtt.V311))
		old.Send(old.Message("t", "", 2), old.Message("t", "", 2), old.Message("t", "", 2))
		old.Expect("PUBREC 1", "PUBREC 2", "PUBREC 3")
	}, func(l *Limits) { l.ReceiveMaximum = 2 })
}

func TestConnectionLimit(t *testing.T) {
	t.Parallel()
	notOnCluster(t, limitsArePerNode)
	run(t, func(w *world) {
		a, b := w.connect("a"), w.connect("b")
		w.sendConnect(NewConnect("c")).ExpectEnd("CONNACK 0x97")
		w.sendConnect(NewConnect("c", Version(mqtt.V311))).Expect("CONNACK 0x88")
		a.ExpectNothing()
		w.connect("a")
		b.Disconnect()
		w.connect("c")
		w.expectCount("connection_limit", 2)
	}, func(l *Limits) { l.MaxConnections = 2 })
}

var kilobytes16 = strings.Repeat("x", 16<<10)

func TestAStalledSubscriberDoesNotAffectOtherClients(t *testing.T) {
	t.Parallel()
	notOnCluster(t, budgetsArePerNode)
	testsize.FullOnly(t)
	run(t, func(w *world) {
		stalled, healthy, p := w.subscriber("stalled", "t", 0), w.subscriber("healthy", "t", 1), w.connect("p")
		w.subscriber("offline", "t", 1, Persistent).Disconnect()
		for range 1500 {
			p.Send(p.Message("t", kilobytes16, 1))
			healthy.Receive("t (16384 bytes) qos=1 id=*")
			p.Expect("PUBACK *")
		}
		w.disk.stall() // the online subscriber must not wait until the offline one's copy is stored
		p.Send(p.Message("t", "prompt", 1))
		healthy.Receive(`t "prompt" qos=1 id=*`)
		w.disk.resume()

		if s := w.stats(); s.BufferedBytes > 1<<20+32<<10 || s.Incidents["output_shed"] == 0 {
			w.Errorf("%+v", s)
		}
		w.awaitLog("client=stalled", "output_shed")
		stalled.Send(&mqtt.Unsubscribe{ID: 1, Filters: []string{"t"}}, Ping)
		for p := stalled.Next(); p.Type != mqtt.UNSUBACK; {
			p = stalled.Next()
		}
		stalled.Expect("PINGRESP")
	}, func(l *Limits) { l.MaxClientOutput = 1 << 20 })
}

func TestACleanSessionThatFallsBehindIsDisconnected(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c, p := w.subscriber("slow", "t", 1, With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		w.flood(p, 100, func(int) *mqtt.Publish { return p.Message("t", kilobytes16, 1) })
		c.ExpectEnd("PUBLISH t (16384 bytes) qos=1 id=1", "DISCONNECT 0x97")
		w.awaitLog("client=slow", "output_overflow")
		Eventually(w.T, "its memory is free", func() bool { return w.stats().BufferedBytes == 0 })
	}, func(l *Limits) { l.MaxClientOutput = 1 << 20 })
}

func TestTheBudgetBoundsAllClientsTogether(t *testing.T) {
	t.Parallel()
	notOnCluster(t, budgetsArePerNode)
	const budget = 4 << 20
	run(t, func(w *world) {
		for i := range 10 {
			w.subscriber(strconv.Itoa(i), "t", 0)
		}
		healthy, p := w.subscriber("healthy", "t", 1), w.connect("p")
		for range 1000 {
			p.Publish("t", kilobytes16, 1)
			healthy.Receive("t (16384 bytes) qos=1 id=*")
		}
		if s := w.stats(); s.BufferedBytes > budget || s.Incidents["output_shed"] == 0 {
			w.Errorf("%+v", s)
		}
	}, func(l *Limits) { l.OutputBudget = budget })
}

func TestAClientThatPingsAndNeverReads(t *testing.T) {
	t.Parallel()
	notOnCluster(t, budgetsArePerNode)
	testsize.FullOnly(t)
	run(t, func(w *world) {
		c, done := w.connect("deaf", KeepAlive(10)), make(chan error)
		go func() {
			var err error
			for pings := Raw(strings.Repeat(string(Ping), 32<<10)); err == nil; {
				err = c.TrySend(pings)
			}
			done <- err
		}()
		Eventually(w.T, "it times out", func() bool {
			if got := w.stats().BufferedBytes; got > 4*maxReplies {
				w.Fatalf("%d bytes of replies are waiting", got)
			}
			w.advance(5 * time.Second)
			return w.stats().Incidents["keepalive_timeout"] == 1
		})
		c.Cut()
		if err := <-done; errors.Is(err, os.ErrDeadlineExceeded) {
			w.Error(err)
		}
	})
}

func TestAFullBacklogLosesItsOldest(t *testing.T) {
	t.Parallel()
	for _, filter := range []string{"t", sharedFilter} {
		runRestarts(t, func(w *world, restart func()) {
			w.subscriber("a", filter, 1, Persistent).Disconnect()
			p := w.connect("p")
			w.flood(p, 100, func(i int) *mqtt.Publish { return p.Message("t", fmt.Sprintf("%035d", i), 1) }) // 100 bytes each
			Eventually(w.T, "it is trimmed", func() bool { return w.stats().Incidents["backlog_trimmed"] == 90 })
			w.awaitLog("backlog_trimmed")
			w.connect("p").Publish("t", fmt.Sprintf("%035d", 100), 1)
			Eventually(w.T, "it is trimmed again", func() bool { return w.stats().Incidents["backlog_trimmed"] == 91 })
			w.resume("a", With(mqtt.ReceiveMaximum, 1)).Receive(fmt.Sprintf(`t "%035d" qos=1 id=*`, 91))
			w.resume("a", With(mqtt.ReceiveMaximum, 1)).Next()
			restart()
			c := w.resume("a")
			var got, want []string
			for i := 92; i <= 100; i++ {
				p := c.Next()
				c.Ack(mqtt.PUBACK, p.ID)
				got, want = append(got, string(p.Publish.Payload)), append(want, fmt.Sprintf("%035d", i))
			}
			if w.testCluster != nil && filter == sharedFilter { // a group's order is not kept across nodes
				slices.Sort(got)
			}
			if !slices.Equal(got, want) {
				w.Fatalf("got %q, want %q", got, want)
			}
		}, func(l *Limits) { l.MaxBacklog = 1000 })
	}
}

func TestAFullBacklogCanRefuseThePublisher(t *testing.T) {
	t.Parallel()
	for _, filter := range []string{"t", sharedFilter} {
		runRestarts(t, func(w *world, restart func()) {
			w.subscriber("a", filter, 1, Persistent).Disconnect()
			w.connect("p").Publish("t", string(make([]byte, 1000)), 1)
			restart()
			v5, v3 := w.connect("v5"), w.connect("v3", Version(mqtt.V311))
			v5.Send(v5.Message("t", "", 1), v5.Message("t", "", 2), v5.Message("t", "", 0), v5.Message("other", "", 1))
			v5.Expect("PUBACK 1 0x97", "PUBREC 2 0x97", "PUBACK 3")
			v3.Send(v3.Message("t", "", 1))
			v3.ExpectEnd()

			c := w.resume("a")
			c.Receive("t (1000 bytes) qos=1 id=*")
			c.Disconnect()
			w.flush() // in a cluster, the publisher's node learns from the journal that there is room
			v5.Publish("t", "room again", 1)
		}, func(l *Limits) { l.MaxBacklog, l.RefuseWhenFull = 1000, true })
	}
}

func TestRetainedAndSharedDeliveriesLeaveRoomForOtherMessages(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		p := w.connect("p")
		retainMany(w, p, 40, kilobytes16)
		for _, filter := range []string{"t/#", "$share/g/jobs"} {
			c := w.subscriber(filter, "orders", 1, kind)
			c.Subscribe(filter, 1)
			w.flood(p, 15, func(int) *mqtt.Publish { return p.Message("jobs", kilobytes16, 1) })
			for range 7 { // these stay unacknowledged
				c.Next()
			}
			p.Publish("orders", "stop", 1)
			for m := c.Next(); string(m.Publish.Topic) != "orders"; m = c.Next() {
				c.Ack(mqtt.PUBACK, m.ID)
				for id := m.ID - 7; id < m.ID; id++ {
					c.Ack(mqtt.PUBACK, id)
				}
			}
		}
		w.expectCount("backlog_trimmed", 0)
	}, func(l *Limits) { l.MaxClientOutput, l.MaxBacklog = 256<<10, 256<<10 })
}

func TestSubscriptionIdentifiersCountAsOutput(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c, p := w.connect("a", With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		for i := range 1 << 8 {
			filter := strings.NewReplacer("0", "a/", "1", "+/").Replace(fmt.Sprintf("%08b#", i))
			c.SubscribeWith(mqtt.Subscription{Filter: filter, QoS: 1}, Int(mqtt.SubscriptionID, uint32(i+1)))
		}
		w.flood(p, 100, func(int) *mqtt.Publish { return p.Message("a/a/a/a/a/a/a/a", "", 1) })
		if n := strings.Count(c.Next().Text, "sub="); n != 1<<8 {
			w.Errorf("%d identifiers", n)
		}
		c.ExpectEnd("DISCONNECT 0x97")
	}, func(l *Limits) { l.MaxClientOutput = 64 << 10 })
}
