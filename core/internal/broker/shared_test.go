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

const sharedFilter = "$share/g/t"

func TestMembersTakeTurns(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		p := w.connect("p")
		p.Retain("t", "not for groups", 1)
		var members []*Client
		for _, v := range versions {
			members = append(members, w.subscriber(v.String(), sharedFilter, 2, Version(v), kind))
		}
		other, plain := w.subscriber("other", "$share/h/+", 1), w.subscriber("plain", "t", 0)
		plain.Next()
		for qos := range mqtt.QoS(3) {
			for range members {
				p.Publish("t", "x", qos)
				other.Receive(xAt(min(qos, 1)))
				plain.Receive(`t "x"`)
			}
			for _, c := range members {
				c.Receive(xAt(qos))
				c.ExpectNothing()
			}
		}
	})
}

func TestOnlineMembersComeFirst(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.subscriber("offline", sharedFilter, 1, Persistent).Disconnect()
		online, p := w.subscriber("online", sharedFilter, 0), w.connect("p")
		for i := range 4 {
			p.Publish("t", strconv.Itoa(i), mqtt.QoS(i%2))
			online.Receive(fmt.Sprintf(`t "%d"`, i))
		}
		online.Disconnect()
		w.flush()
		restarts["crash"](w)
		c := w.resume("offline")
		w.connect("p").Publish("t", "new", 1)
		c.Receive(`t "new" qos=1 id=*`)
	})
}

func TestTheBacklogBelongsToTheGroup(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		w.subscriber("a", sharedFilter, 2, Persistent).Disconnect()
		w.subscriber("b", sharedFilter, 2, Persistent).Disconnect()
		p := w.connect("p")
		p.Publish("t", "1", 1)
		p.Publish("t", "2", 2)
		p.Publish("t", "3", 1)
		restart()
		b := w.resume("b")
		b.Receive(`t "1" qos=1 id=*`, `t "2" qos=2 id=*`, `t "3" qos=1 id=*`)
		b.Disconnect()
		w.flush()
		restart()
		a := w.resume("a")
		w.connect("p").Publish("t", "4", 1)
		a.Receive(`t "4" qos=1 id=*`)
	})
}

func TestUnacknowledgedQoS1GoesToAnotherMemberAfterADisconnect(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		member := w.subscriber("member", sharedFilter, 1, kind)
		w.connect("p").Publish("t", "x", 1)
		member.Expect(`PUBLISH t "x" qos=1 id=*`)
		other := w.subscriber("other", sharedFilter, 1)
		other.ExpectNothing()
		member.Cut()
		other.Receive(`t "x" qos=1 id=1`)
	})
}

func TestALoneMemberGetsItsMessagesBackAsResends(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		c, p := w.subscriber("a", sharedFilter, 1, Persistent), w.connect("p")
		c.Subscribe("plain", 1)
		var resends []string
		for _, topic := range []string{"t", "plain", "t"} {
			p.Publish(topic, "x", 1)
			resends = append(resends, c.Next().Text+" dup")
		}
		c = w.resume("a")
		c.Expect(resends...)
		c.Send(&mqtt.Unsubscribe{ID: 1, Filters: []string{sharedFilter}}) // a delivery that has begun is completed
		c.Expect("UNSUBACK 0x00")
		restart()
		w.resume("a").Expect(resends...)
	})
}

func TestAnOfflineMemberReturnsItsInflightMessages(t *testing.T) {
	t.Parallel()
	for name, then := range map[string]func(*world){
		"to a member that comes online": func(*world) {},
		"when its session is replaced":  func(w *world) { w.connect("member") },
		"when its session expires":      func(w *world) { w.advance(time.Minute) },
	} {
		t.Run(name, func(t *testing.T) {
			runRestarts(t, func(w *world, restart func()) {
				w.subscriber("other", sharedFilter, 1, Persistent).Disconnect()
				member := w.subscriber("member", sharedFilter, 1, Expiry(60))
				w.connect("p").Publish("t", "x", 1)
				member.Next()
				member.Disconnect()
				restart()
				then(w)
				other := w.resume("other")
				other.Receive(`t "x" qos=1 id=*`)
				other.Disconnect()
				restart()
				c := w.sendConnect(NewConnect("member", Persistent))
				c.Next()
				c.Subscribe(sharedFilter, 1)
				w.connect("p").Publish("t", "y", 1)
				c.Receive(`t "y" qos=1 id=*`)
			})
		})
	}
}

func TestAGroupStoresItsWaitingMessagesWhenAPersistentMemberJoins(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "a group's messages may change their order between nodes")
	runRestarts(t, func(w *world, restart func()) {
		clean, p := w.subscriber("clean", sharedFilter, 1, With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		for i := range 3 {
			p.Publish("t", strconv.Itoa(i), 1)
		}
		w.subscriber("kept", sharedFilter, 1, Persistent, With(mqtt.ReceiveMaximum, 1)).Expect(`PUBLISH t "1" qos=1 id=*`)
		w.cut(clean, "clean")
		w.flush()
		restart()
		w.resume("kept").Receive(`t "1" qos=1 id=* dup`, `t "2" qos=1 id=*`, `t "0" qos=1 id=*`)
	})
}

func TestQoS2StaysWithItsMember(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		member := w.subscriber("member", sharedFilter, 2, Persistent)
		w.connect("p").Publish("t", "x", 2)
		id := member.Next().ID
		w.cut(member, "member")
		w.subscriber("other", sharedFilter, 2, Persistent).ExpectNothing()
		restart()
		other := w.resume("other")
		w.resume("member").Receive(fmt.Sprintf(`t "x" qos=2 id=%d dup`, id))
		other.ExpectNothing()
	})
}

func TestAGroupSkipsMembersThatAreBusyOrCannotTakeTheSize(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		busy, p := w.subscriber("busy", sharedFilter, 1, kind, With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		p.Publish("t", "held", 1)
		held := busy.Next().ID
		small := w.subscriber("small", sharedFilter, 1, With(mqtt.MaximumPacketSize, 40))
		p.Publish("t", "1", 1)
		p.Publish("t", "2", 1)
		small.Receive(`t "1" qos=1 id=*`, `t "2" qos=1 id=*`)
		p.Publish("t", string(make([]byte, 100)), 1)
		small.ExpectNothing()
		busy.Ack(mqtt.PUBACK, held)
		busy.Receive(`t (100 bytes) qos=1 id=*`)
	})
}

func TestAGroupEndsWithItsLastMember(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c, p := w.subscriber("a", sharedFilter, 1, Persistent, With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		p.Publish("t", "1", 1)
		p.Publish("t", "2", 1)
		id := c.Next().ID
		c.Send(&mqtt.Unsubscribe{ID: 1, Filters: []string{sharedFilter}}, &mqtt.Ack{Type: mqtt.PUBACK, ID: id})
		c.Expect("UNSUBACK 0x00")
		c.Subscribe(sharedFilter, 1)
		p.Publish("t", "3", 1)
		c.Receive(`t "3" qos=1 id=*`)
	})
}

func TestALargeGroupBacklogDrainsOnce(t *testing.T) {
	t.Parallel()
	total := testsize.Scaled(3000)
	runRestarts(t, func(w *world, restart func()) {
		w.subscriber("a", sharedFilter, 1, Persistent).Disconnect()
		p := w.connect("p")
		w.flood(p, total, func(i int) *mqtt.Publish { return p.Message("t", fmt.Sprintf("%0500d", i), 1) })
		restart()
		c := w.resume("a", With(mqtt.ReceiveMaximum, 10))
		for i := range total {
			m := c.Next().Publish
			c.Ack(mqtt.PUBACK, m.ID)
			if string(m.Payload) != fmt.Sprintf("%0500d", i) {
				w.Fatalf("message %d is %s", i, m.Payload[490:])
			}
		}
		c.ExpectNothing()
	})
}

func TestAFormerMemberReturnsItsInflightMessages(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		w.subscriber("other", sharedFilter, 1, Persistent).Disconnect()
		member := w.subscriber("member", sharedFilter, 1, Persistent)
		w.connect("p").Publish("t", "x", 1)
		member.Send(&mqtt.Unsubscribe{ID: 1, Filters: []string{sharedFilter}})
		member.Expect(`PUBLISH t "x" qos=1 id=*`, "UNSUBACK 0x00")
		restart()
		w.resume("other").Receive(`t "x" qos=1 id=*`)
		w.resume("member").ExpectNothing()
	})
}

func TestAMembersInflightBytesAreBounded(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		member, p := w.subscriber("member", sharedFilter, 1, Persistent), w.connect("p")
		for i := range 6 {
			p.Publish("t", string(make([]byte, 1<<20)), 1)
			if i < 4 {
				member.Next()
			}
		}
		member.ExpectNothing()
	})
}

func TestAGroupKeepsAPublishersOrder(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		kept, p := w.subscriber("kept", sharedFilter, 1, Persistent), w.connect("p")
		w.disk.stall()
		p.Send(p.Message("t", "0", 2), p.Message("t", "1", 0))
		w.expectSilence(kept)
		w.disk.resume()
		p.Expect("PUBREC 1")
		kept.Receive(`t "0" qos=1 id=*`, `t "1"`)
		kept.Disconnect()

		clean := w.subscriber("clean", sharedFilter, 1, With(mqtt.ReceiveMaximum, 1))
		p.Publish("t", "2", 1)
		p.Publish("t", "3", 1)
		w.connect("kept") // the last persistent member leaves
		p.Publish("t", "4", 1)
		for i := 2; i <= 4; i++ {
			clean.Receive(fmt.Sprintf(`t "%d" qos=1 id=*`, i))
		}
	})
}

func TestAFullGroupOfCleanMembersCanRefuseThePublisher(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "a cluster stores a group's messages even if all members are clean")
	run(t, func(w *world) {
		w.subscriber("a", sharedFilter, 1, With(mqtt.ReceiveMaximum, 1))
		p := w.connect("p")
		for range 3 {
			p.Publish("t", kilobytes16, 1)
		}
		p.Send(p.Message("t", kilobytes16, 1))
		p.Expect("PUBACK 4 0x97")
	}, func(l *Limits) { l.MaxClientOutput, l.RefuseWhenFull = 64<<10, true })
}

func TestAResendThatNoLongerFitsGoesBackToItsGroup(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c, p := w.subscriber("a", sharedFilter, 1, Persistent), w.connect("p")
		p.Publish("t", "small", 1)
		p.Publish("t", string(make([]byte, 100)), 1)
		first := c.Next()
		c.Expect("PUBLISH t (100 bytes) qos=1 id=*")
		c = w.resume("a", With(mqtt.MaximumPacketSize, 50), With(mqtt.ReceiveMaximum, 1))
		c.Expect(first.Text + " dup")
		other := w.subscriber("other", sharedFilter, 1)
		c.Ack(mqtt.PUBACK, first.ID)
		other.Receive("t (100 bytes) qos=1 id=*")
	})
}

func TestAGroupStoresReturnedMessagesWhenAPersistentMemberJoins(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		ids := w.sentEarly(1)
		one := With(mqtt.ReceiveMaximum, 1)
		gone, kept, p := w.subscriber("gone", sharedFilter, 1), w.subscriber("kept", "own", 1, Persistent, one), w.connect("p")
		p.Publish("t", "given back", 1)
		w.subscriber("busy", sharedFilter, 1, one).Subscribe("own", 1)
		p.Publish("own", "x", 1)
		kept.Expect(ids.in(`PUBLISH own "x" qos=1 id=1`)...)
		w.cut(gone, "gone")
		w.awaitLoops()
		kept.Subscribe(sharedFilter, 1)
		restart()
		w.resume("kept").Receive(ids.in(`own "x" qos=1 id=1 dup`, `t "given back" qos=1 id=*`)...)
	})
}

func TestAGroupKeepsTheOrderWhenItsPersistentMemberLeavesDuringACommit(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		kept, p := w.subscriber("kept", sharedFilter, 1, Persistent), w.connect("p")
		kept.Subscribe("stored", 1)
		clean := w.subscriber("clean", sharedFilter, 1)
		w.cut(w.subscriber("offline", "stored", 1, Persistent), "offline")
		w.flush()
		w.disk.stall()
		p.Send(p.Message("stored", "", 1), p.Message("t", "1", 0))
		Eventually(w.T, "the first has come", func() bool { return w.b.Stats().MessagesReceived == 2 })
		kept.Send(&mqtt.Unsubscribe{ID: 1, Filters: []string{sharedFilter}})
		Eventually(w.T, "it has left", func() bool { return w.b.Stats().Subscriptions == 3 })
		p.Send(p.Message("t", "2", 0))
		Eventually(w.T, "the second has come", func() bool { return w.b.Stats().MessagesReceived == 3 })
		w.disk.resume()
		clean.Receive(`t "1"`, `t "2"`)
	})
}

func TestAGroupKeepsTheOrderWhenAPersistentMemberJoinsDuringACommit(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		clean, kept, p := w.subscriber("clean", sharedFilter, 1), w.connect("kept", Persistent), w.connect("p", Persistent)
		w.disk.stall()
		p.Send(p.Message("t", "1", 2))
		Eventually(w.T, "the first has come", func() bool { return w.b.Stats().MessagesReceived == 1 })
		kept.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(1, sharedFilter)})
		Eventually(w.T, "it has joined", func() bool { return w.b.Stats().Subscriptions == 2 })
		w.cut(clean, "clean")
		p.Send(p.Message("t", "2", 1))
		Eventually(w.T, "the second has come", func() bool { return w.b.Stats().MessagesReceived == 2 })
		w.disk.resume()
		kept.Expect("SUBACK 0x01")
		kept.Receive(`t "1" qos=1 id=*`, `t "2" qos=1 id=*`)
		p.Expect("PUBREC 1", "PUBACK 2")
	})
}
