package broker

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
)

func TestAcknowledgementsWaitForTheDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		w.subscriber("keeper", "kept", 1, Persistent).Disconnect()
		clean, c := w.connect("clean"), w.connect("a", Persistent)
		for _, step := range []struct {
			from   *Client
			packet Appender
			want   string
		}{
			{c, &mqtt.Subscribe{ID: 1, Subscriptions: filters(1, "t")}, "SUBACK 0x01"},
			{c, &mqtt.Subscribe{ID: 1, Subscriptions: filters(1, "$share/g/t")}, "SUBACK 0x01"},
			{c, &mqtt.Unsubscribe{ID: 1, Filters: []string{"t"}}, "UNSUBACK 0x00"},
			{c, &mqtt.Publish{Topic: []byte("nobody"), QoS: 2, ID: 1}, "PUBREC 1"},
			{c, &mqtt.Ack{Type: mqtt.PUBREL, ID: 1}, "PUBCOMP 1"},
			{clean, &mqtt.Publish{Topic: []byte("kept"), QoS: 1, ID: 1}, "PUBACK 1"},
			{clean, &mqtt.Publish{Topic: []byte("r"), Payload: []byte("x"), Retain: true, QoS: 1, ID: 1}, "PUBACK 1"},
			{w.open(mqtt.V5), Raw(NewConnect("b", Persistent).Append(nil)), "CONNACK 0x00"},
			{w.open(mqtt.V5), Raw(NewConnect("keeper").Append(nil)), "CONNACK 0x00"},
			{w.open(mqtt.V5), Raw(NewConnect("c", Will("w", "", 0, nil)).Append(nil)), "CONNACK 0x00"},
		} {
			w.disk.stall()
			step.from.Send(step.packet)
			w.expectSilence(step.from)
			w.disk.resume()
			step.from.Expect(step.want)
		}
	})
}

func TestQoS2GoesOnwardOnlyFromDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		clean, kept, p := w.subscriber("clean", "t", 0), w.subscriber("kept", "t", 2, Persistent), w.connect("p", Persistent)
		w.disk.stall()
		p.Send(p.Message("t", "x", 2))
		w.expectSilence(clean)
		w.expectSilence(kept)
		w.disk.resume()
		clean.Receive(`t "x"`)
		kept.Expect(`PUBLISH t "x" qos=2 id=1`)

		w.disk.stall()
		kept.Ack(mqtt.PUBREC, 1)
		w.expectSilence(kept)
		w.disk.resume()
		kept.Expect("PUBREL 1")
	})
}

func TestCleanTrafficTouchesNoDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		w.subscriber("bystander", "t", 0, Persistent)
		w.flush()
		before := w.b.store.Last()
		w.disk.stall()
		c, member, p := w.subscriber("a", "t", 2), w.subscriber("m", "$share/g/t", 2), w.connect("p")
		for qos := range mqtt.QoS(3) {
			p.Publish("t", "x", qos)
			c.Receive(xAt(qos))
			member.Receive(xAt(qos))
		}
		c.Disconnect()
		w.advance(time.Hour)
		if after := w.b.store.Last(); after != before {
			w.Errorf("the journal went from %d to %d", before, after)
		}
	})
}

func TestOneSyncCoversManyPublishers(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		w.subscriber("keeper", "t", 1, Persistent).Disconnect()
		var publishers []*Client
		for i := range 50 {
			publishers = append(publishers, w.connect(strconv.Itoa(i)))
		}
		w.disk.stall()
		before := w.disk.syncs.Load()
		for _, p := range publishers {
			p.Send(p.Message("t", "", 1))
		}
		Eventually(w.T, "all are read", func() bool { return w.stats().MessagesReceived == 50 })
		w.disk.resume()
		for _, p := range publishers {
			p.Expect("PUBACK 1")
		}
		if got := w.disk.syncs.Load() - before; got > 2 {
			w.Errorf("%d syncs", got)
		}
	})
}

func TestAlternatingQoS2AndQoS0OnASlowDisk(t *testing.T) {
	t.Parallel()
	const pairs = 300
	runSessionKinds(t, func(w *world, kind Option) {
		c, p := w.subscriber("a", "t", 2, kind), w.connect("p", Persistent)
		for i := range pairs {
			if i%50 == 0 {
				w.awaitLoops()
				w.disk.resume()
				w.disk.stall()
			}
			p.Send(p.Message("t", strconv.Itoa(i), 2), p.Message("t", strconv.Itoa(i), 0))
		}
		w.disk.resume()
		var next [3]int
		for range 2 * pairs {
			m := c.Next().Publish
			if string(m.Payload) != strconv.Itoa(next[m.QoS]) {
				w.Fatalf("at QoS %d, got %s, want %d", m.QoS, m.Payload, next[m.QoS])
			}
			next[m.QoS]++
		}
		for i := range pairs {
			p.Expect(fmt.Sprint("PUBREC ", i+1))
		}
	})
}

func TestAFloodWaitsForTheDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	const total = 400
	run(t, func(w *world) {
		p, other := w.connect("p"), w.connect("other")
		w.stallCommitter()
		sent := make(chan error, 1)
		go func() {
			var err error
			for i := 0; i < total && err == nil; i++ {
				err = p.TrySend(&mqtt.Publish{Topic: fmt.Append(nil, "t/", i%10), Payload: make([]byte, 100<<10), Retain: true})
			}
			sent <- err
		}()
		Eventually(w.T, "the journal is congested", w.b.store.Congested)
		w.awaitLoops()
		other.Publish("unrelated", "", 2)
		if got := w.stats().MessagesReceived; got > total/4 {
			w.Errorf("%d messages of 100 KB were taken in with the disk stalled", got)
		}
		w.disk.resume()
		w.must(<-sent)
		p.ExpectNothing()
		if got := w.stats().MessagesReceived; got != total+1 {
			w.Errorf("%d messages arrived", got)
		}
	})
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		w.subscriber("keeper", "t", 1, Persistent).Disconnect()
		live, v5, v3 := w.subscriber("live", "#", 0), w.connect("v5"), w.connect("v3", Version(mqtt.V311))
		w.disk.full.Store(true)
		w.advance(time.Second)
		if w.b.Ready() == nil {
			w.Error("the broker says that it is ready")
		}
		v5.Send(v5.Message("t", "refused", 1))
		v5.Expect("PUBACK 1 0x97")
		v3.Send(v3.Message("t", "refused", 1))
		v3.ExpectEnd()
		w.sendConnect(NewConnect("new", Persistent)).ExpectEnd("CONNACK 0x97")
		v5.Publish("free", "passes", 1)
		v5.Retain("t", "passes", 0)
		live.Receive(`free "passes"`, `t "passes"`)

		w.disk.full.Store(false)
		w.advance(time.Second)
		v5.Publish("t", "kept", 1)
		w.resume("keeper").Receive(`t "kept" qos=1 id=1`)
	})
}

func TestAReconnectWaitsForTheCommitOfTheLastDisconnect(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		old := w.subscriber("a", "t", 1, Persistent)
		w.disk.stall()
		old.Send(&mqtt.Disconnect{Properties: Int(mqtt.SessionExpiry, 0)})
		w.cut(old, "a")
		c := w.sendConnect(NewConnect("a"))
		w.expectSilence(c)
		w.connect("bystander")
		w.disk.resume()
		c.Expect("CONNACK 0x00")
	})
}

func TestRetainedMessagesOfTwoPublishersKeepOneOrder(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		live, first, second := w.subscriber("live", "t", 0), w.connect("first"), w.connect("second")
		w.disk.stall()
		first.Send(&mqtt.Publish{Topic: []byte("t"), Payload: []byte("1"), QoS: 2, ID: 1, Retain: true})
		w.expectSilence(live)
		second.Send(&mqtt.Publish{Topic: []byte("t"), Payload: []byte("2"), Retain: true})
		w.expectSilence(live)
		w.disk.resume()
		live.Receive(`t "1"`, `t "2"`)
		w.subscriber("late", "t", 0).Receive(`t "2" retain`)
	})
}

func TestRetainedDeliveriesWaitForACongestedDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	testsize.FullOnly(t)
	const topics = 1000
	run(t, func(w *world) {
		retainMany(w, w.connect("p"), topics, kilobytes16)
		c := w.subscriber("a", "#", 1, Persistent)
		w.stallCommitter()
		received := make(chan int)
		go func() {
			n := 0
			for p, err := c.TryNext(); err == nil; p, err = c.TryNext() {
				n++
				if c.TrySend(&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID}) != nil || n == topics {
					break
				}
			}
			received <- n
		}()
		Eventually(w.T, "the journal is congested", w.b.store.Congested)
		before := w.stats().MessagesSent
		for range 200 {
			w.awaitLoops()
		}
		if more := w.stats().MessagesSent - before; more > 50 {
			w.Errorf("%d more were stored for the session", more)
		}
		w.disk.resume()
		if n := <-received; n != topics {
			w.Errorf("%d arrived", n)
		}
	})
}

func TestAGroupsQoS2MessageLeavesTheDiskBeforeItGoesAtQoS0(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		w.subscriber("offline", sharedFilter, 2, Persistent).Disconnect()
		w.connect("p").Publish("t", "once", 2)
		c := w.connect("c")
		w.disk.stall()
		c.Subscribe(sharedFilter, 0)
		w.expectSilence(c)
		w.disk.resume()
		c.Receive(`t "once"`)
	})
}

func TestASessionEndsOnDiskBeforeItsGroups(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	c := w.subscriber("a", "$share/g/left-last", 1, Persistent)
	c.Subscribe(sharedFilter, 1)
	c.Disconnect()
	w.connect("p").Publish("t", "x", 1)

	last := w.groupOf("a", "$share/g/left-last")
	last.Lock() // holding this group's lock stops the clean start halfway
	w.sendConnect(NewConnect("a"))
	Eventually(w.T, "the first group is left", func() bool { return w.b.counters.subscriptions.Load() == 1 })
	w.flush()
	survivor := w.disk.mem.CrashClone(vfs.CrashCloneCfg{})
	last.Unlock()
	w.stop()
	w.disk = &fakeDisk{mem: survivor}
	w.start()
	w.connect("a", Persistent) // the session must not be present, since its group's message is gone
}

func TestAPossiblySentMessageKeepsItsDupFlagAfterASecondRestart(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		w.subscriber("c", "t", 1, Persistent)
		w.connect("p").Publish("t", "1", 1)
		w.crash()
		w.start()
		w.connect("p").Publish("t", "2", 1)
		restart()
		w.resume("c").Receive(`t "1" qos=1 id=* dup`, `t "2" qos=1 id=*`)
	})
}
