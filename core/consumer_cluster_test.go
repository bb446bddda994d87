package core_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// turn is a session that one node of a cluster has been given.
type turn struct {
	*reader
	node     *node
	consumer *core.Consumer
}

// competition has the sessions of a consumer that every node wants to run.
type competition struct {
	d     *deployment
	turns chan turn
}

// compete starts a consumer at every node. Each node asks for one session.
func (d *deployment) compete(config core.ConsumerConfig) competition {
	d.Helper()
	all := competition{d, make(chan turn, len(d.nodes))}
	var consumers []*core.Consumer
	for _, n := range d.nodes {
		c, err := n.Consume(config)
		d.must(err)
		consumers = append(consumers, c)
	}
	for _, c := range consumers {
		d.must(c.Declared(d.patience()))
	}
	d.settle()
	for i, c := range consumers {
		go func() {
			if s, err := c.Open(d.Context(), 10); err == nil {
				all.turns <- turn{&reader{ConsumerSession: s, d: d}, d.nodes[i], c}
			}
		}()
	}
	return all
}

// next waits for a node to get a session, and checks that no other node gets one as well.
func (c competition) next() turn {
	c.d.Helper()
	c.d.eventually("a node has a session", func() bool { return len(c.turns) > 0 })
	time.Sleep(10 * heartbeat)
	c.d.equal(len(c.turns), 1)
	return <-c.turns
}

func TestOneNodeAtATimeRunsAConsumer(t *testing.T) {
	for name, leave := range map[string]func(*deployment, turn){
		"power cut": func(d *deployment, at turn) { d.kill(at.node) },
		"cut off":   func(_ *deployment, at turn) { at.node.link.Cut(true); _ = at.expectEnd() },
		"close":     func(_ *deployment, at turn) { at.consumer.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			onCluster(t, func(d *deployment) {
				all := d.compete(everything())
				before := all.next()
				d.publish("t", 1, "done", "parked", "inflight")
				got := before.expect("done", "parked", "inflight")
				before.ack(got[0])
				before.park(got[1])
				d.must(before.SaveState(d.Context(), "saved"))
				leave(d, before)

				after := all.next()
				d.must(after.node.Publish(d.Context(), core.Message{Topic: "t", Payload: []byte("new"), QoS: 1}))
				got[2].Redelivered = true
				d.equal(after.expect("inflight", "new")[0], got[2])
				after.expectNothing()
				list, err := after.node.Consumers(d.Context())
				d.must(err)
				d.equal([]any{after.ID(), after.State(), list[0].Parked}, []any{before.ID(), "saved", int64(1)})
			})
		})
	}
}

func TestAConsumerMissesNoMessageAsItsClusterFirstForms(t *testing.T) {
	for name, delay := range map[string]time.Duration{"at once": 0, "after two minutes": 2 * time.Minute} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, 3, func(d *deployment) {
				n := d.first()
				n.startsCutOff = true // the log has no majority until the other nodes are started
				d.startNode(0)
				c, err := n.Consume(everything())
				d.must(err)
				time.Sleep(delay)
				n.link.Cut(false)
				for start := time.Now(); n.Ready() != nil; time.Sleep(time.Millisecond) {
					if time.Since(start) > time.Minute {
						d.Fatal(n.Ready())
					}
				}
				p := d.sendConnect(n, "early")
				p.Expect("CONNACK 0x00")
				p.Publish("t", "first", 1)
				d.open(c, 1).expect("first")
			})
		})
	}
}

func TestAConsumerMissesNoMessageOfAnotherAsItsClusterFirstForms(t *testing.T) {
	inBubble(t, 3, func(d *deployment) {
		n := d.first()
		n.startsCutOff = true
		d.startNode(0)
		var consumers []*core.Consumer
		for _, name := range numbered(20) { // they are declared in a random order
			c, err := n.Consume(core.ConsumerConfig{Name: name, Filters: []string{"t"}})
			d.must(err)
			consumers = append(consumers, c)
		}
		d.settle()
		n.link.Cut(false)
		bridge := d.open(consumers[0], 1)
		bridge.send("first", 1, 1, false)
		bridge.expectAcks("PUBACK 1")
		for _, c := range consumers[1:] {
			d.open(c, 1).expect("first")
		}
	})
}

func TestAConsumerWaitsUntilEveryNodeHasItsFeatureLevel(t *testing.T) {
	onCluster(t, func(d *deployment) {
		join := func(number, level uint64) {
			const joinEntry = 1
			d.must(d.first().link.Append(d.Context(), store.Fields{}.Ints(joinEntry).Text("old").Ints(0, number, 0, 0).Bool(false).Ints(level)))
			time.Sleep(30 * heartbeat) // the node sends no heartbeat, so it leaves again
		}
		lastEntry := func() uint64 {
			synctest.Wait()
			info, err := d.first().link.Log(d.Context())
			d.must(err)
			return info.Last
		}
		join(1, 1)
		before := lastEntry()
		c, err := d.first().Consume(everything())
		d.must(err)
		const want = "needs feature level 2 at every node, and node old has level 1"
		wantError(d.T, c.Declared(d.patience()), want)
		_, err = c.Open(d.patience(), 1)
		wantError(d.T, err, want)
		d.equal(lastEntry(), before)
		d.sendConnect(d.first(), "client").Expect("CONNACK 0x00")

		join(2, 2)
		r := d.open(c, 1)
		d.publish("t", 1, "upgraded")
		r.expect("upgraded")
	})
}

func TestASnapshotHasTheConsumersAndTheirParkedMessages(t *testing.T) {
	inBubble(t, 3, func(d *deployment) {
		d.journalSize = 1
		d.start()
		config := limited(true)
		config.StoreQoS0 = true
		c := d.consume(config)
		r := d.open(c, 10)
		d.publish("t", 1, "dropped", "parked")
		got := r.expect("dropped", "parked")
		r.park(got[0])
		d.settle()
		d.settle() // the last node has the parked message on its disk, and will miss that it is dropped
		info, err := d.first().link.Log(d.Context())
		d.must(err)
		d.kill(d.last())
		r.park(got[1])
		_, err = d.first().Engine().ClientAdmin().ChangeParked(d.Context(), "c", 1, drop)
		d.must(err)
		d.must(d.first().Publish(d.Context(), core.Message{Topic: "filler", Payload: make([]byte, 1<<20), QoS: 1}))
		d.eventually("the log is trimmed", func() bool { return d.log.Trimmed() > info.Last+2 })
		c.Close()
		d.start()

		d.publish("t", 0, padded(numbered(4)...)...)
		d.expectRefusal()
		r = d.open(d.consumeAt(d.last(), config), 10)
		r.expect(numbered(4)...)
		d.expectParked(2)
		s := d.status()
		d.equal([]any{s.Node, s.State}, []any{"n2", adminapi.ConnectorStarting})
	})
}

func TestANodeThatLagsDoesNotDenyAConsumer(t *testing.T) {
	onCluster(t, func(d *deployment) {
		d.last().link.Hold(true)
		d.consume(core.ConsumerConfig{Name: "c"}) // a filter would make it wait for the last node
		time.AfterFunc(heartbeat/10, func() { d.last().link.Hold(false) })
		d.expectParked()
	})
}
