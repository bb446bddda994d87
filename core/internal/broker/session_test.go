package broker

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
)

func TestResumeWithoutSubscribingAcrossARestart(t *testing.T) {
	t.Parallel()
	for _, v := range versions {
		t.Run(v.String(), func(t *testing.T) {
			runRestarts(t, func(w *world, restart func()) {
				w.subscriber("a", "t", 2, Version(v), Persistent).Disconnect()
				w.connect("p").Publish("t", "before", 1)
				restart()
				p := w.connect("p")
				p.Publish("t", "not queued", 0)
				p.Publish("t", "after", 2)
				c := w.resume("a", Version(v))
				c.Receive(`t "before" qos=1 id=1`, `t "after" qos=2 id=2`)
				c.Disconnect()
				restart()
				w.resume("a", Version(v)).ExpectNothing()
			})
		})
	}
}

func TestCleanStartLeavesNothingOfTheOldSession(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		p := w.connect("p")
		for _, id := range []string{"again", "gone"} {
			c := w.subscriber(id, "t", 1, Persistent)
			c.Subscribe("$share/g/t", 1)
			c.Send(&mqtt.Publish{Topic: []byte("x"), QoS: 2, ID: 7})
			c.Expect("PUBREC 7")
			c.Disconnect()
		}
		p.Publish("t", "old", 1)
		w.connect("again", Persistent, CleanStart)
		w.connect("gone", Version(mqtt.V311))
		restart()
		w.connect("p").Publish("t", "new", 1)
		for _, c := range []*Client{w.resume("again"), w.connect("gone", Persistent)} {
			c.Ack(mqtt.PUBREL, 7)
			c.Expect("PUBCOMP 7 0x92")
			c.Subscribe("$share/g/t", 1)
			c.ExpectNothing()
		}
	})
}

func TestSessionExpiry(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		for _, expiry := range []uint32{5, 0x80000000, 0xFFFFFFFF} {
			w.connect(fmt.Sprint(expiry), Expiry(expiry)).Disconnect()
		}
		w.advance(4 * time.Second)
		restart()
		if got := w.stats().Sessions; got != 3 {
			w.Fatalf("%d sessions after 4 s", got)
		}
		w.advance(time.Second)
		if got := w.stats().Sessions; got != 2 {
			w.Fatalf("%d sessions after 5 s", got)
		}
		w.advance(2 * 365 * 24 * time.Hour)
		w.connect("5", Persistent)
		w.resume(fmt.Sprint(0x80000000))
		w.resume(fmt.Sprint(0xFFFFFFFF))
	})
}

func TestSessionExpiresWhileTheBrokerIsDown(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.connect("left", Expiry(5)).Disconnect()
		w.connect("was connected", Expiry(5))
		w.crash()
		w.advance(time.Minute)
		w.start()
		w.connect("left", Persistent)
		w.resume("was connected")
	})
}

func TestTheLatestExpiryCounts(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.connect("a", Expiry(1))
		w.advance(time.Minute)
		c.Send(&mqtt.Disconnect{Properties: Int(mqtt.SessionExpiry, 10)})
		c.ExpectEnd()
		w.advance(9 * time.Second)
		c = w.resume("a", Expiry(0))
		w.advance(time.Minute)
		c.Disconnect()
		w.connect("a", Expiry(0))
		w.connect("a", Expiry(10)) // the takeover ends the old session, whose expiry interval is 0
	})
}

func TestMessageExpiry(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		w.subscriber("a", "t", 2, Persistent).Disconnect()
		p := w.connect("p")
		p.Publish("t", "short", 2, Int(mqtt.MessageExpiry, 60))
		p.Publish("t", "long", 1, Int(mqtt.MessageExpiry, 3*86400+7))
		p.Publish("t", "for ever", 1)
		restart()
		w.advance(72 * time.Hour)
		w.resume("a").Receive(`t "long" qos=1 id=* expiry=7`, `t "for ever" qos=1 id=*`)
		w.expectCount("message_expired", 1)
	})
}

func TestExpiryDuringAQoS2Exchange(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		c, p := w.subscriber("a", "t", 2, Persistent), w.connect("p", Persistent)
		p.Send(p.Message("t", "x", 2, Int(mqtt.MessageExpiry, 1)))
		p.Expect("PUBREC 1")
		c.Expect(`PUBLISH t "x" qos=2 id=1 expiry=1`)
		w.advance(time.Minute)
		restart()
		p = w.resume("p")
		p.Ack(mqtt.PUBREL, 1)
		p.Expect("PUBCOMP 1")
		w.resume("a").Receive(`t "x" qos=2 id=1 dup expiry=0`)
	})
}

func TestRepeatedQoS2IsDeliveredOnce(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		w.subscriber("a", "t", 1, Persistent).Disconnect()
		send := func(p *Client, payload string, dup bool) {
			p.Send(&mqtt.Publish{Topic: []byte("t"), Payload: []byte(payload), QoS: 2, ID: 9, Dup: dup})
			p.Expect("PUBREC 9")
		}
		p := w.connect("p", Persistent)
		send(p, "first", true)
		send(p, "live", false)
		send(w.resume("p"), "resumed", true)
		restart()
		p = w.resume("p")
		send(p, "restarted", false)
		p.Ack(mqtt.PUBREL, 9)
		p.Expect("PUBCOMP 9")
		restart()
		send(w.resume("p"), "second", true)
		c := w.resume("a")
		c.Receive(`t "first" qos=1 id=1`, `t "second" qos=1 id=2`)
		c.ExpectNothing()
	})
}

func TestResendsKeepTheirIDsAndStages(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		ids := w.sentEarly(1, 2)
		c, p := w.subscriber("a", "t", 2, Persistent, With(mqtt.ReceiveMaximum, 4)), w.connect("p")
		for i, qos := range []mqtt.QoS{1, 1, 2, 2, 1, 1} {
			m := p.Message("t", strconv.Itoa(i+1), qos)
			m.Dup = true
			p.Complete(m)
		}
		c.Expect(ids.in(`PUBLISH t "1" qos=1 id=1`, `PUBLISH t "2" qos=1 id=2`, `PUBLISH t "3" qos=2 id=3`, `PUBLISH t "4" qos=2 id=4`)...)
		c.Ack(mqtt.PUBACK, ids.of(2))
		c.Expect(ids.in(`PUBLISH t "5" qos=1 id=5`)...)
		c.Ack(mqtt.PUBREC, ids.of(3))
		c.Expect(ids.in("PUBREL 3")...)
		resent := ids.in(`PUBLISH t "1" qos=1 id=1 dup`, "PUBREL 3", `PUBLISH t "4" qos=2 id=4 dup`, `PUBLISH t "5" qos=1 id=5 dup`)
		w.resume("a", With(mqtt.ReceiveMaximum, 4)).Expect(resent...)
		restart()

		c = w.resume("a", With(mqtt.ReceiveMaximum, 1))
		c.Expect(resent[:2]...)
		c.ExpectNothing()
		c.Ack(mqtt.PUBACK, ids.of(1))
		c.Ack(mqtt.PUBCOMP, ids.of(3))
		c.Receive(ids.in(`t "4" qos=2 id=4 dup`)...)
		c.Receive(ids.in(`t "5" qos=1 id=5 dup`)...)
		c.Receive(ids.in(`t "6" qos=1 id=6`)...)
	})
}

func TestAcknowledgementsRightBehindTheConnect(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.subscriber("a", "t", 2, Persistent)
		w.connect("p").Publish("t", "x", 2)
		c.Expect(`PUBLISH t "x" qos=2 id=1`)
		w.cut(c, "a")
		c = w.sendConnect(NewConnect("a", Persistent), &mqtt.Ack{Type: mqtt.PUBREC, ID: 1})
		c.Expect("CONNACK 0x00 present")
		if got := c.Next().Text; got == `PUBLISH t "x" qos=2 id=1 dup` { // the resend may come before the PUBREL
			c.Expect("PUBREL 1")
		} else if got != "PUBREL 1" {
			w.Fatal(got)
		}
		w.awaitLoops()
		c.ExpectNothing()
	})
}

func TestStreamThroughTakeoversAndCuts(t *testing.T) {
	t.Parallel()
	total := testsize.Scaled(5000)
	run(t, func(w *world) {
		c, p := w.subscriber("a", "t", 1, Persistent), w.connect("p")
		sent := make(chan error, 1)
		go func() {
			var err error
			for i := 0; i < total && err == nil; i++ {
				if err = p.TrySend(p.Message("t", strconv.Itoa(i), 1)); err == nil && i >= 100 {
					_, err = p.TryNext()
				}
			}
			sent <- err
		}()
		for next, round := 0, 0; next < total; round++ {
			for i, previous := 0, -1; i < 150 && next < total; i++ {
				m := c.Next().Publish
				n, _ := strconv.Atoi(string(m.Payload))
				if n > next || n <= previous || n < next && !m.Dup {
					w.Fatalf("got %d (dup %v) after %d, with all below %d seen", n, m.Dup, previous, next)
				}
				previous, next = n, max(next, n+1)
				if i < 140 {
					c.Ack(mqtt.PUBACK, m.ID)
				}
			}
			if round%2 == 0 {
				c.Cut()
			}
			c = w.resume("a")
		}
		w.must(<-sent)
	})
}

func TestBacklogIsPagedFromDisk(t *testing.T) {
	t.Parallel()
	total := testsize.Scaled(5000)
	payload := func(i int) string { return fmt.Sprintf("%01000d", i) }
	runRestarts(t, func(w *world, restart func()) {
		w.subscriber("offline", "t", 1, Persistent).Disconnect()
		w.subscriber("stalled", "t", 1, Persistent)
		p := w.connect("p")
		w.flood(p, total, func(i int) *mqtt.Publish { return p.Message("t", payload(i), 1) })
		if got := w.stats().BufferedBytes; got > 512<<10 {
			w.Errorf("%d bytes of a 5 MB backlog are in memory", got)
		}
		restart()
		for _, id := range []string{"offline", "stalled"} {
			c := w.resume(id)
			for i := range total {
				m := c.Next().Publish
				c.Ack(mqtt.PUBACK, m.ID)
				if string(m.Payload) != payload(i) {
					w.Fatalf("%s: message %d is %s", id, i, m.Payload[990:])
				}
			}
		}
	})
}

func TestAQoS2ResendThatNoLongerFitsIsReleased(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.subscriber("a", "t", 2, Persistent)
		w.connect("p").Publish("t", string(make([]byte, 100)), 2)
		c.Expect("PUBLISH t (100 bytes) qos=2 id=1")
		c = w.resume("a", With(mqtt.MaximumPacketSize, 50))
		c.Expect("PUBREL 1") // otherwise the client would take the next message with that id for a duplicate
		c.Ack(mqtt.PUBCOMP, 1)
		c.ExpectNothing()
	})
}
