package main

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
)

var failureCount = flag.Int("failures", 0, "how many failures TestAClusterOutlivesEachNode adds, of random kinds and nodes")

// failure befalls one node, at which mortal is connected. It returns once the node is back.
type failure struct {
	name   string
	befall func(f *fleet, node int, mortal *Client, goOn func())
}

var (
	aKill = failure{"a kill", func(f *fleet, i int, _ *Client, goOn func()) {
		f.nodes[i].kill()
		for _, other := range []int{i + 1, i + 2} { // attempts that it gives up have no wills
			f.nodes[other%3].hello("mortal", Will("will", "given up", 2, nil)).Cut()
		}
		goOn()
		f.nodes[i].start()
	}}
	aRestart = failure{"a restart", func(f *fleet, i int, _ *Client, goOn func()) {
		f.nodes[i].stop()
		goOn()
		f.nodes[i].start()
	}}
	aLostDisk = failure{"the loss of the disk", func(f *fleet, i int, _ *Client, goOn func()) {
		f.nodes[i].kill()
		f.nodes[i].data = f.t.TempDir()
		goOn()
		f.nodes[i].start()
	}}
	aPartition = failure{"a partition", func(f *fleet, i int, mortal *Client, goOn func()) {
		f.sever(true, i, 0, 1, 2)
		mortal.Send(mortal.Message("unacknowledged", "", 1))
		f.dropped(mortal)
		f.nodes[i].awaitReadiness("the")
		f.nodes[i].hello("late").ExpectEnd("CONNACK 0x88")
		goOn()
		f.sever(false, i, 0, 1, 2)
	}}
	aPause = failure{"a pause", func(f *fleet, i int, mortal *Client, goOn func()) {
		resume := f.pause(i)
		goOn()
		Eventually(f.t, "the others have given it up", func() bool { return f.nodes[(i+1)%3].clusterStatus().Members[i].State == adminapi.MemberAway })
		mortal.Send(mortal.Message("unacknowledged", "", 1))
		resume()
		f.dropped(mortal)
	}}
	// The others may or may not notice these.
	aShortPause = failure{"a short pause", func(f *fleet, i int, mortal *Client, goOn func()) {
		resume := f.pause(i)
		time.Sleep(rand.N(7 * time.Second))
		resume()
		mortal.Cut()
		goOn()
	}}
	aShortPartition = failure{"a short partition", func(f *fleet, i int, mortal *Client, goOn func()) {
		bystander := f.nodes[(i+1)%3].connect("bystander")
		f.sever(true, i, 0, 1, 2)
		time.Sleep(rand.N(8 * time.Second))
		f.sever(false, i, 0, 1, 2)
		mortal.Cut()
		goOn()
		bystander.Publish("undisturbed", "", 1)
		bystander.Disconnect()
	}}
	aQuickKill = failure{"a kill with a start at once", func(f *fleet, i int, _ *Client, goOn func()) {
		f.nodes[i].kill()
		f.nodes[i].start()
		f.announce(i)
		goOn()
	}}
	// Both still reach the third node. One of them must stay out, and not take turns with the other.
	aBrokenLink = failure{"a broken link", func(f *fleet, i int, mortal *Client, goOn func()) {
		other, third := (i+1)%3, f.nodes[(i+2)%3]
		f.sever(true, i, other)
		Eventually(f.t, "one of the two has left", func() bool {
			members := third.clusterStatus().Members
			return members[i].State == adminapi.MemberJoining || members[other].State == adminapi.MemberJoining
		})
		goOn()
		f.sever(false, i, other)
		mortal.Cut()
	}}
)

func (f *fleet) pause(i int) (resume func()) {
	process := f.nodes[i].cmd.Process
	must(f.t, process.Signal(syscall.SIGSTOP))
	resume = func() { _ = process.Signal(syscall.SIGCONT) }
	f.t.Cleanup(resume)
	f.reach[i].Load().giveUp()
	return resume
}

// dropped checks that a client's node ends the connection, and acknowledges nothing first.
func (f *fleet) dropped(c *Client) {
	f.t.Helper()
	if p, err := c.TryNext(); err == nil && p.Text != "DISCONNECT 0x9C" || os.IsTimeout(err) {
		f.t.Fatalf("the node that is out of touch sent %q, %v", p.Text, err)
	}
}

// bereave runs a failure of one node, at which a client has a will and has retained a message.
func (f *fleet) bereave(node int, kind failure) {
	f.t.Helper()
	f.scatter()
	f.awaitProgress("a move")
	what := fmt.Sprint(kind.name, " of ", map[bool]string{true: "the leader, ", false: "the follower "}[node == f.leader()], nodeName(node))
	witness := f.nodes[(node+1)%3].connect("witness", Persistent, CleanStart)
	witness.Subscribe("will", 2)
	witness.Disconnect()
	mortal := f.nodes[node].connect("mortal", Will("will", what, 2, nil))
	mortal.Retain("last", what, 1)
	began := time.Now()
	f.t.Logf("%s: %s", began.Format("15:04:05.000"), what)
	kind.befall(f, node, mortal, func() { f.movesOn(what, began) })
	f.announce(node)
	f.awaitAll()

	witness = f.nodes[node].hello("witness", Persistent)
	witness.Expect("CONNACK 0x00 present")
	witness.Receive(fmt.Sprintf("will %q qos=2 id=*", what))
	witness.Subscribe("last", 0)
	witness.Receive(fmt.Sprintf("last %q retain", what))
	witness.ExpectNothing()
	witness.Disconnect()
}

func TestAClusterOutlivesEachNode(t *testing.T) {
	t.Parallel()
	f := newTrio(t, "--cluster-journal-size", "1MiB").load()
	f.bereave(f.leader(), aKill)
	if testing.Short() { // "make race" has time for one failover
		f.finish()
		return
	}
	f.bereave(f.leader(), aPartition)
	f.bereave((f.leader()+1)%3, aPause)
	f.bereave((f.leader()+1)%3, aBrokenLink)
	emptied := (f.leader() + 2) % 3
	f.bereave(emptied, aLostDisk)
	f.nodes[emptied].logged("the snapshot is installed")
	for i := range f.nodes {
		f.bereave(i, aRestart)
	}
	kinds := []failure{aKill, aRestart, aLostDisk, aPartition, aPause, aShortPause, aShortPartition, aQuickKill, aBrokenLink}
	for range *failureCount {
		f.bereave(rand.IntN(3), kinds[rand.IntN(len(kinds))])
	}
	f.finish()
	Eventually(t, "the journal is trimmed", func() bool { return f.nodes[0].clusterStatus().JournalBytes < 2<<20 })

	// All go at once.
	ledger := newLedgerTopic(f.nodes[0])
	ledger.store(f.nodes[1].connect("p"))
	for _, node := range f.nodes {
		node.kill()
	}
	for _, node := range f.nodes {
		node.start()
	}
	f.awaitAll()
	ledger.server = f.nodes[2]
	ledger.drain(0)
}
