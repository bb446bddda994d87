package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// newCluster returns a cluster whose nodes notice a failure within a second or two.
func newCluster(t *testing.T) *world {
	t.Helper()
	w := newWorld(t, "memory/cluster")
	w.stop()
	w.heartbeat, w.journalSize = 100*time.Millisecond, 1
	w.start()
	return w
}

// at makes the next connection go to a node.
func (w *world) at(node int) *world {
	w.opened = node + len(w.members) - 1
	return w
}

func (w *world) kill(node int) {
	w.cutOffNode(node)
	w.members[node].crashBroker()
}

func TestADeadNodesSessionsAndWillsPassToTheOthers(t *testing.T) {
	t.Parallel()
	w := newCluster(t)
	watcher := w.at(0).subscriber("watcher", "will/#", 2)
	c := w.at(1).subscriber("c", "t", 2, Persistent, Will("will/c", "gone", 2, nil))
	w.at(1).connect("patient", Persistent, Will("will/patient", "gone", 2, Int(mqtt.WillDelay, 60)))
	w.at(1).connect("clean", Will("clean", "gone", 0, Int(mqtt.WillDelay, 60)))
	other := w.at(2).subscriber("other", "clean", 0)
	w.at(2).connect("p").Publish("t", "in flight", 2)
	id := c.Expect(`PUBLISH t "in flight" qos=2 id=*`).ID
	c.Send(&mqtt.Publish{Topic: []byte("will/own"), Payload: []byte("once"), QoS: 2, ID: 9})
	c.Expect("PUBREC 9")
	watcher.Receive(`will/own "once" qos=2 id=*`)

	w.kill(1)
	w.at(0).connect("p2").Publish("t", "meanwhile", 1)
	watcher.Receive(`will/c "gone" qos=2 id=*`)
	other.Receive(`clean "gone"`)
	w.at(2).resume("patient")
	c = w.at(2).resume("c")
	c.Receive(fmt.Sprintf(`t "in flight" qos=2 id=%d dup`, id), `t "meanwhile" qos=1 id=* dup`)
	c.Send(&mqtt.Publish{Topic: []byte("will/own"), Payload: []byte("once"), QoS: 2, ID: 9, Dup: true})
	c.Expect("PUBREC 9")
	w.startNode(1)
	w.awaitNode(1)
	w.advance(2 * time.Minute)
	watcher.ExpectNothing()
}

func TestANodeThatIsCutOffAcknowledgesNothingAndRejoins(t *testing.T) {
	t.Parallel()
	w := newCluster(t)
	w.at(0).subscriber("keeper", "t", 1, Persistent).Disconnect()
	p, idle := w.at(2).connect("p"), w.at(2).connect("idle")
	p.Publish("t", "before", 1)
	w.links[2].Cut(true)
	p.Send(p.Message("t", "in vain", 1))
	p.ExpectEnd()
	idle.ExpectEnd("DISCONNECT 0x9C")
	w.at(2).sendConnect(NewConnect("late")).ExpectEnd("CONNACK 0x88")
	if err := w.members[2].b.Publish(w.Context(), &mqtt.Publish{Topic: []byte("t"), QoS: 1}); err == nil || w.members[2].b.Ready() == nil {
		t.Error("the node carries on")
	}
	_, err := w.members[2].b.Retained(w.Context(), adminapi.RetainedQuery{Filter: "#", Limit: 1})
	if backup := w.members[2].b.Backup(w.Context(), io.Discard); err == nil || backup == nil {
		t.Error("the node shows its store, which may be behind:", err, backup)
	}

	// The node misses more entries than the log keeps, so it needs a snapshot.
	other, missed := w.at(1).connect("p"), w.members[2].b.node.Status().Last
	for i := range 20 {
		other.Retain("r/"+strconv.Itoa(i), "kept", 1)
	}
	other.Publish("t", megabyte, 1)
	Eventually(t, "the log is trimmed", func() bool { return w.fakeNetwork.Trimmed() > missed+1 })
	w.links[2].Cut(false)
	w.awaitNode(2)
	w.awaitLog("the snapshot is installed")
	w.at(2).resume("keeper").Receive(`t "before" qos=1 id=1`, "t (1048576 bytes) qos=1 id=2")
	w.at(2).subscriber("reader", "r/7", 0).Receive(`r/7 "kept" retain`)
}

func TestANodeRejoinsOnlyOnceItsCopyOfTheJournalGoesOn(t *testing.T) {
	t.Parallel()
	w := newCluster(t)
	node, other := w.members[2].b.node, w.members[0].b.node
	w.links[2].Copy(node.Status().Last)
	w.links[2].Cut(true)
	Eventually(t, "the node has left", func() bool { return node.Ready() != nil && !other.Status().Members[2].Active })
	w.links[2].Cut(false)
	Eventually(t, "the node is catching up", func() bool { return fmt.Sprint(node.Ready()) == "the node is catching up with the cluster" })
	goal := other.Status().Last + 8 // the other nodes append that many entries within a few seconds
	Eventually(t, "its store has caught up", func() bool { s := node.Status(); return s.Last >= goal && s.Members[2].Lag == 0 })
	if node.Ready() == nil {
		t.Fatal("the node serves, and could not stand in for another")
	}
	Eventually(t, "the node has joined", func() bool {
		w.links[2].Copy(other.Status().Last)
		return node.Ready() == nil
	})
}

func TestANodeThatTheOthersHaveLeftTurnsUnready(t *testing.T) {
	t.Parallel()
	w := newCluster(t)
	c := w.at(0).connect("c")
	w.members[1].stopBroker()
	w.members[2].stopBroker()
	w.links[0].Cut(true)
	c.ExpectEnd("DISCONNECT 0x9C")
	w.awaitLog("the node is cut off")
}

func TestQoS0GoesOnlyToNodesThatWantIt(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	p := w.at(0).connect("p")
	for i := range 100 { // each message is published right after the SUBACK for its topic
		topic := "a b/" + strconv.Itoa(i) + "//."
		c := w.at(1).subscriber("c", topic, 0)
		p.Send(p.Message(topic, "", 0))
		c.Receive(topic + ` ""`)
		c.Disconnect()
	}
	w.converge()
	sent := w.fakeNetwork.Sent("n1")
	p.Publish("a b/1//.", kilobytes16, 0)
	w.converge()
	if more := w.fakeNetwork.Sent("n1") - sent; more >= len(kilobytes16) || w.fakeNetwork.Sent("n2") > 0 {
		t.Errorf("%d more bytes were relayed, and %d to a node without subscribers", more, w.fakeNetwork.Sent("n2"))
	}
}

func TestANodeThatTakesNothingHoldsUpNoPublisher(t *testing.T) {
	t.Parallel()
	w := newCluster(t)
	w.at(1).subscriber("far", "t", 0)
	near, p := w.at(0).subscriber("near", "t", 0), w.at(0).connect("p")
	w.kill(1)
	for range 12 {
		p.Send(p.Message("t", megabyte, 0))
		near.Receive("t (1048576 bytes)")
	}
	if w.b.Stats().Incidents["relay_shed"] == 0 {
		t.Error("the messages that were shed for the node are not counted")
	}
}

func TestBusyNodesDoNotPassAGroupsMessageToAndFro(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	const group = "$share/g/t"
	p := w.at(0).connect("p")
	for node := range 2 {
		busy := w.at(node).subscriber(fmt.Sprint("busy", node), group, 1, With(mqtt.ReceiveMaximum, 1))
		p.Publish("t", "", 1)
		busy.Expect(`PUBLISH t "" qos=1 id=*`)
	}
	w.at(2).subscriber("narrow", group, 1, With(mqtt.MaximumPacketSize, 100))
	p.Publish("t", kilobytes16, 1)
	journal := func() uint64 {
		w.converge()
		info, err := w.links[0].Log(w.Context())
		w.must(err)
		return info.Bytes
	}
	Eventually(t, "the message has come to rest", func() bool {
		before := journal()
		return journal()-before < uint64(len(kilobytes16))
	})
	if queued := w.b.Stats().Queued; queued != 3 {
		t.Errorf("%d messages are stored, want the two in flight and the large one", queued)
	}
}

func TestOperatorsSeeTheClientsOfAllNodes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	for i := range 7 {
		w.at(i % 3).connect(strconv.Itoa(i))
	}
	var got []string
	for q := (adminapi.ClientQuery{Limit: 2}); ; {
		page, err := w.b.ClientAdmin().List(w.Context(), q)
		w.must(err)
		for _, c := range page.Clients {
			got = append(got, c.ID+"@"+c.Node)
		}
		q.After = page.Next
		if page.Next == "" {
			break
		}
	}
	w.equal(got, []string{"0@n0", "1@n1", "2@n2", "3@n0", "4@n1", "5@n2", "6@n0"})
}

func TestANodeThatLagsDoesNotDenyAClient(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	w.links[0].Hold(true)
	c := w.at(1).connect("c", Persistent)
	ctx, cancel := context.WithTimeout(w.Context(), 10*time.Millisecond)
	defer cancel()
	_, shown := w.b.ClientAdmin().Find(ctx, "nobody")
	answers := []error{shown, w.b.ClientAdmin().Kick(ctx, "c"), w.b.ClientAdmin().DeleteSession(ctx, "c")}
	w.links[0].Hold(false)
	for _, err := range answers {
		if !errors.Is(err, context.DeadlineExceeded) {
			w.Errorf("the node answered %q without having caught up", err)
		}
	}
	w.must(w.b.ClientAdmin().Kick(w.Context(), "c"))
	c.ExpectEnd("DISCONNECT 0x98")
}

func TestAGroupLosesNoQoS0WhileANodeGetsItsFirstMember(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	p := w.at(0).connect("p")
	for round := range 30 {
		topic, before, sent := fmt.Sprint("t", round), w.stats().MessagesSent, int64(0)
		w.at(0).subscriber("old"+topic, "$share/g/"+topic, 0)
		w.at(1).connect("new" + topic).Send(&mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: "$share/g/" + topic}}})
		for ; sent < 300; sent++ {
			p.Send(p.Message(topic, "", 0))
			runtime.Gosched()
		}
		Eventually(t, "each message has gone to a member", func() bool { return w.stats().MessagesSent-before == sent })
	}
}
