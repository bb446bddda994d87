package broker

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/retained"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
	"github.com/weirmq/weir/sdk/go/hook"
)

const testInputBudget = 4 << 20

func smallInputBudget(l *Limits) { l.InputBudget = testInputBudget }

var megabyte = strings.Repeat("m", 1<<20)

// sendInBackground sends packets from another goroutine, for a client whose input the broker may pause. The end of the test
// closes the connection.
func (w *world) sendInBackground(c *Client, packets ...Appender) {
	var sent sync.WaitGroup
	sent.Go(func() { _ = c.TrySend(packets...) })
	w.Cleanup(func() {
		c.Cut()
		sent.Wait()
	})
}

// stallInPackets connects clients that each send half of a large packet, and waits until the input budget has paused
// ten of them.
func (w *world) stallInPackets(options ...Option) (clients []*Client) {
	half := Raw((&mqtt.Publish{Topic: []byte("t"), Payload: []byte(megabyte)}).Append(nil, mqtt.V5)[:512<<10])
	for i := range 20 {
		clients = append(clients, w.connect(fmt.Sprint("stalled", i), options...))
	}
	for _, c := range clients {
		w.sendInBackground(c, half)
	}
	Eventually(w.T, "packets wait", func() bool { return w.stats().Incidents["input_paused"] >= 10 })
	return clients
}

func (w *world) awaitNoBufferedInput() {
	w.Helper()
	Eventually(w.T, "no input is held", func() bool { return w.stats().InputBytes == 0 })
}

func TestUnfinishedPacketsDoNotAffectOtherClients(t *testing.T) {
	t.Parallel()
	notOnCluster(t, budgetsArePerNode)
	run(t, func(w *world) {
		sub, p := w.subscriber("sub", "t", 0), w.connect("p")
		stalled := w.stallInPackets()
		for _, size := range []int{1000, 100 << 10} { // the clock stands still, so these pass without any client being closed
			p.Publish("t", megabyte[:size], 1)
			sub.Receive("t (* bytes)")
		}
		Eventually(w.T, "those that stall are closed, and the others get their turn", func() bool {
			s := w.stats()
			if s.InputBytes > testInputBudget+2<<20 {
				w.Fatalf("%d bytes of input are held", s.InputBytes)
			}
			w.advance(time.Second)
			return s.Incidents["input_stalled"] >= 15
		})
		w.awaitLog("client=stalled", "input_stalled")
		for _, c := range stalled {
			c.Cut()
		}
		w.awaitNoBufferedInput()
	}, smallInputBudget)
}

func TestAPacketThatHasJustBegunHasNotStalled(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory", smallInputBudget)
	w.b.input.Charge(testInputBudget)
	c := w.connect("c")
	for range 3 {
		packet := c.Message("t", megabyte[:6000], 1).Append(nil, mqtt.V5)
		c.Send(Raw(packet[:5000]))
		w.awaitLoops()
		w.advance(progressInterval + time.Second)
		c.Send(Raw(packet[5000:]))
		c.Expect("PUBACK *")
	}
}

func TestAStalledPacketIsLeftAloneWhileMemoryIsPlenty(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.connect("c")
		packet := c.Message("t", megabyte, 1).Append(nil, mqtt.V5)
		c.Send(Raw(packet[:100<<10]))
		for range 5 {
			w.advance(time.Minute)
		}
		c.Send(Raw(packet[100<<10:]))
		c.Expect("PUBACK 1")
		w.awaitNoBufferedInput()
	}, smallInputBudget)
}

func TestLargePacketsTakeTurnsAndAllArrive(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{AuthorizePublish: denySecrets})
		var publishers []*Client
		for i := range 8 {
			publishers = append(publishers, w.connect(strconv.Itoa(i)))
		}
		for i, p := range publishers { // the largest message exceeds the whole budget
			w.sendInBackground(p, p.Message("t", strings.Repeat(megabyte[:200<<10], i+1), 1), p.Message("t", megabyte[:5000], 1), p.Message("t", megabyte[:300<<10], 1))
		}
		for _, p := range publishers {
			p.Expect("PUBACK 1", "PUBACK 2", "PUBACK 3")
		}
		w.awaitNoBufferedInput()
	}, func(l *Limits) { l.InputBudget = 1 << 20 })
}

func TestAClientThatWaitsForAReservationCanBeTakenOver(t *testing.T) {
	t.Parallel()
	notOnCluster(t, budgetsArePerNode)
	run(t, func(w *world) {
		for i := range w.stallInPackets() {
			w.connect(fmt.Sprint("stalled", i)).ExpectNothing()
		}
		w.awaitNoBufferedInput()
	}, smallInputBudget)
}

func TestManyPublishersArePausedAtTheJournalsHardLimit(t *testing.T) {
	t.Parallel()
	testsize.FullOnly(t)
	const publishers = 44
	for name, inline := range map[string]hook.Kind{"inline": ^hook.Events, "blocking": 0} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "memory")
			var transformed atomic.Int64
			w.inline = inline
			w.install(hook.Hooks{Filters: []string{"#"}, Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
				m.Topic += "!"
				transformed.Add(1)
				return hook.Allow(), nil
			}})
			w.subscriber("keeper", "stored/#", 1, Persistent).Disconnect()
			live := w.subscriber("live", "free!", 0)
			w.stallCommitter()
			var clients []*Client
			for i := range publishers {
				c := w.connect(strconv.Itoa(i))
				c.Send(c.Message(fmt.Sprint("stored/", i), megabyte, 1), c.Message(fmt.Sprint("stored/", i), "next", 1))
				clients = append(clients, c)
			}
			Eventually(t, "messages wait outside the journal", func() bool { return w.b.store.AtHardLimit(len(megabyte)) && w.stats().InputBytes > 8<<20 })
			w.connect("clean").Publish("free", "passes", 1)
			live.Receive(`free! "passes"`)
			if w.b.store.AtHardLimit(len("small")) {
				t.Error("the large messages would pause the publishers of small ones")
			}

			w.disk.resume()
			for _, c := range clients {
				c.Expect("PUBACK 1", "PUBACK 2")
			}
			keeper, seen := w.resume("keeper"), map[string]int{}
			for range 2 * publishers {
				p := keeper.Next().Publish
				seen[string(p.Topic)]++
				if len(p.Payload) != []int{0, len(megabyte), len("next"), 0}[seen[string(p.Topic)]] {
					t.Fatalf("message %d on %s has %d bytes", seen[string(p.Topic)], p.Topic, len(p.Payload))
				}
			}
			keeper.ExpectNothing()
			if transformed.Load() != 2*publishers+1 {
				t.Errorf("the transform ran %d times", transformed.Load())
			}
			w.awaitNoBufferedInput()
		})
	}
}

func TestReceiversThatStallOneByOneStayWithinTheBudget(t *testing.T) {
	t.Parallel()
	const budget = 4 << 20
	w := newWorld(t, "memory", func(l *Limits) { l.OutputBudget, l.MaxClientOutput = budget, 1<<20 })
	p := w.connect("p")
	for i := range 100 {
		topic := strconv.Itoa(i)
		w.subscriber(topic, topic, 0)
		for n := range 150 {
			p.Publish(topic, kilobytes16[:8<<10], 0)
			if n < 10 { // let the broker write until the subscriber's pipe is full
				w.awaitLoops()
			}
		}
	}
	if used := w.stats().BufferedBytes; used > budget+100*16<<10 {
		t.Errorf("%d bytes are held", used)
	}
	Eventually(t, "those with more than their share are closed", func() bool {
		w.advance(time.Second)
		return w.stats().BufferedBytes < budget*3/4
	})
	w.awaitLog("client=0", "output_overflow", "more than its share")
}

func TestTheMemoryOfTopicAliasesIsBounded(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c, long := w.connect("c"), megabyte[:60<<10]
		for range 3 {
			c.Publish(long, "", 1, Int(mqtt.TopicAlias, 1))
			c.Publish("short", "", 1, Int(mqtt.TopicAlias, 1))
		}
		c.Publish(long, "", 1, Int(mqtt.TopicAlias, 2))
		c.Publish(long, "", 1, Int(mqtt.TopicAlias, 3))
		c.Send(c.Message(long, "", 1, Int(mqtt.TopicAlias, 4)))
		c.ExpectEnd("DISCONNECT 0x97")
	})
}

func TestAHungDiskIsReportedAndWaitingConnectsTimeOut(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		w.disk.stall()
		c := w.sendConnect(NewConnect("c", Persistent, Will("will", "", 0, nil)))
		live := w.subscriber("live", "will", 0)
		Eventually(w.T, "the CONNECT is given up", func() bool {
			w.advance(2 * time.Second)
			return w.stats().Incidents["connect_refused"] == 1
		})
		c.Expect("CONNACK 0x88")
		if err := w.b.Ready(); err == nil || !strings.Contains(err.Error(), "not answering") {
			w.Errorf("Ready returned %v", err)
		}
		w.disk.resume()
		w.flush()
		w.advance(time.Second)
		w.must(w.b.Ready())
		live.ExpectNothing()
	})
}

func TestAPendingRetainedMessageHoldsUpOnlyItsOwnSubscribers(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	for _, pending := range []int{1, 3 * retained.FewPending} {
		run(t, func(w *world) {
			p, other := w.connect("p"), w.connect("other")
			p.Retain("committed", "old", 1)
			w.disk.stall()
			for i := range pending {
				p.Send(&mqtt.Publish{Topic: fmt.Append(nil, "pending/", i), Payload: []byte("new"), Retain: true})
			}
			Eventually(w.T, "they are in the journal", func() bool { return w.stats().MessagesReceived == int64(pending+1) })
			w.advance(time.Second)
			free, held := w.subscriber("free", "committed", 0), w.subscriber("held", "pending/0", 0)
			other.Publish("committed", "live", 1)
			free.Receive(`committed "old" retain`, `committed "live"`)
			w.expectSilence(held)
			w.disk.resume()
			held.Receive(`pending/0 "new" retain`)
		})
	}
}

func TestExpiredMessagesDoNotKeepABacklogFull(t *testing.T) {
	t.Parallel()
	for _, filter := range []string{"t", sharedFilter} {
		runRestarts(t, func(w *world, restart func()) {
			w.subscriber("a", filter, 1, Persistent).Disconnect()
			w.connect("p").Publish("t", megabyte[:1000], 1, Int(mqtt.MessageExpiry, 10))
			restart()
			p := w.connect("p")
			w.advance(5 * time.Second)
			p.Send(p.Message("t", "refused", 1))
			p.Expect("PUBACK 1 0x97")
			Eventually(w.T, "there is room", func() bool {
				w.advance(time.Second)
				p.Send(p.Message("t", "kept", 1))
				return Matches("PUBACK *", p.Next().Text)
			})
			w.resume("a").Receive(`t "kept" qos=1 id=*`)
			w.expectCount("message_expired", 1)
		}, func(l *Limits) { l.MaxBacklog, l.RefuseWhenFull = 1000, true })
	}
}

func TestInflightWindowsCountTowardsTheOutputBudget(t *testing.T) {
	t.Parallel()
	const budget, clients = 256 << 10, 20
	w := newWorld(t, "memory", func(l *Limits) { l.OutputBudget = budget })
	for i := range clients {
		w.subscriber(strconv.Itoa(i), "t", 1, Persistent) // its pipe has room for a whole inflight window
	}
	p := w.connect("p")
	for range 1024 {
		p.Publish("t", "", 1)
	}
	if sent := w.stats().MessagesSent; sent*64 > budget {
		t.Errorf("%d deliveries are in flight", sent)
	}
}
