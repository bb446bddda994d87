package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
)

var failureCount = flag.Int("failures", 0, "how many failures TestAClusterOutlivesEachNode adds, of random kinds and nodes")

// failure is a way for a node to fail. inject makes the node fail while client is connected to it, calls awaitRecovery to
// check that the other clients go on, and returns once the node is back.
type failure struct {
	name   string
	inject func(f *loadedCluster, node int, client *Client, awaitRecovery func())
}

var (
	killFailure = failure{"a kill", func(f *loadedCluster, i int, _ *Client, awaitRecovery func()) {
		f.nodes[i].Kill()
		for _, other := range []int{i + 1, i + 2} { // a CONNECT that is abandoned must not publish its will
			f.nodes[other%3].SendConnect("with-will", Will("will", "given up", 2, nil)).Cut()
		}
		awaitRecovery()
		f.nodes[i].Start()
	}}
	restartFailure = failure{"a restart", func(f *loadedCluster, i int, _ *Client, awaitRecovery func()) {
		f.nodes[i].Stop()
		awaitRecovery()
		f.nodes[i].Start()
	}}
	lostDiskFailure = failure{"the loss of the disk", func(f *loadedCluster, i int, _ *Client, awaitRecovery func()) {
		f.nodes[i].Kill()
		f.nodes[i].Data = f.t.TempDir()
		awaitRecovery()
		f.nodes[i].Start()
	}}
	partitionFailure = failure{"a partition", func(f *loadedCluster, i int, client *Client, awaitRecovery func()) {
		f.setLinksCut(true, i, 0, 1, 2)
		client.Send(client.Message("unacknowledged", "", 1))
		f.expectDropped(client)
		f.nodes[i].AwaitReadiness("the")
		f.nodes[i].SendConnect("late").ExpectEnd("CONNACK 0x88")
		awaitRecovery()
		f.setLinksCut(false, i, 0, 1, 2)
	}}
	pauseFailure = failure{"a pause", func(f *loadedCluster, i int, client *Client, awaitRecovery func()) {
		resume := f.pause(i)
		awaitRecovery()
		Eventually(f.t, "the others have given it up", func() bool { return f.nodes[(i+1)%3].ClusterStatus().Members[i].State == adminapi.MemberAway })
		client.Send(client.Message("unacknowledged", "", 1))
		resume()
		f.expectDropped(client)
	}}
	// The next three failures are so short that the other nodes may not notice them.
	shortPauseFailure = failure{"a short pause", func(f *loadedCluster, i int, client *Client, awaitRecovery func()) {
		resume := f.pause(i)
		time.Sleep(rand.N(7 * time.Second))
		resume()
		client.Cut()
		awaitRecovery()
	}}
	shortPartitionFailure = failure{"a short partition", func(f *loadedCluster, i int, client *Client, awaitRecovery func()) {
		otherClient := f.nodes[(i+1)%3].Connect("other")
		f.setLinksCut(true, i, 0, 1, 2)
		time.Sleep(rand.N(8 * time.Second))
		f.setLinksCut(false, i, 0, 1, 2)
		client.Cut()
		awaitRecovery()
		otherClient.Publish("undisturbed", "", 1)
		otherClient.Disconnect()
	}}
	quickKillFailure = failure{"a kill with a start at once", func(f *loadedCluster, i int, _ *Client, awaitRecovery func()) {
		f.nodes[i].Kill()
		f.nodes[i].Start()
		f.updateTarget(i)
		awaitRecovery()
	}}
	// Two nodes lose the link between them, but both still reach the third. One of the two must leave the cluster and
	// stay out; they must not keep displacing each other.
	brokenLinkFailure = failure{"a broken link", func(f *loadedCluster, i int, client *Client, awaitRecovery func()) {
		other, third := (i+1)%3, f.nodes[(i+2)%3]
		f.setLinksCut(true, i, other)
		Eventually(f.t, "one of the two has left", func() bool {
			members := third.ClusterStatus().Members
			return members[i].State == adminapi.MemberJoining || members[other].State == adminapi.MemberJoining
		})
		awaitRecovery()
		f.setLinksCut(false, i, other)
		client.Cut()
	}}
)

func (f *loadedCluster) pause(i int) (resume func()) {
	process := f.nodes[i].Cmd.Process
	Must(f.t, process.Signal(syscall.SIGSTOP))
	resume = func() { _ = process.Signal(syscall.SIGCONT) }
	f.t.Cleanup(resume)
	f.targets[i].Load().disconnectClients()
	return resume
}

// expectDropped checks that a client's node ends the connection, and acknowledges nothing first.
func (f *loadedCluster) expectDropped(c *Client) {
	f.t.Helper()
	if p, err := c.TryNext(); err == nil && p.Text != "DISCONNECT 0x9C" || os.IsTimeout(err) {
		f.t.Fatalf("the node that is cut off sent %q, %v", p.Text, err)
	}
}

// runFailure injects a failure at a node where a client has a will and has retained a message. It then checks that the
// will was published once, and that the retained message is still there.
func (f *loadedCluster) runFailure(node int, kind failure) {
	f.t.Helper()
	f.reconnectAll()
	f.awaitProgress("a move")
	what := fmt.Sprint(kind.name, " of ", map[bool]string{true: "the leader, ", false: "the follower "}[node == f.leader()], nodeName(node))
	willSubscriber := f.nodes[(node+1)%3].Connect("will-subscriber", Persistent, CleanStart)
	willSubscriber.Subscribe("will", 2)
	willSubscriber.Disconnect()
	client := f.nodes[node].Connect("with-will", Will("will", what, 2, nil))
	client.Retain("last", what, 1)
	began := time.Now()
	f.t.Logf("%s: %s", began.Format("15:04:05.000"), what)
	kind.inject(f, node, client, func() { f.awaitRecovery(what, began) })
	f.updateTarget(node)
	f.awaitHealthy()

	willSubscriber = f.nodes[node].SendConnect("will-subscriber", Persistent)
	willSubscriber.Expect("CONNACK 0x00 present")
	willSubscriber.Receive(fmt.Sprintf("will %q qos=2 id=*", what))
	willSubscriber.Subscribe("last", 0)
	willSubscriber.Receive(fmt.Sprintf("last %q retain", what))
	willSubscriber.ExpectNothing()
	willSubscriber.Disconnect()
}

func TestAClusterOutlivesEachNode(t *testing.T) {
	t.Parallel()
	f := startCluster(t, "--cluster-journal-size", "1MiB").startLoad()
	f.runFailure(f.leader(), killFailure)
	if testing.Short() { // "make race" has time for one failover
		f.finish()
		return
	}
	f.runFailure(f.leader(), partitionFailure)
	f.runFailure((f.leader()+1)%3, pauseFailure)
	f.runFailure((f.leader()+1)%3, brokenLinkFailure)
	emptied := (f.leader() + 2) % 3
	f.runFailure(emptied, lostDiskFailure)
	f.nodes[emptied].AwaitLog("the snapshot is installed")
	for i := range f.nodes {
		f.runFailure(i, restartFailure)
	}
	kinds := []failure{killFailure, restartFailure, lostDiskFailure, partitionFailure, pauseFailure, shortPauseFailure, shortPartitionFailure, quickKillFailure, brokenLinkFailure}
	for range *failureCount {
		f.runFailure(rand.IntN(3), kinds[rand.IntN(len(kinds))])
	}
	f.finish()
	Eventually(t, "the journal is trimmed", func() bool { return f.nodes[0].ClusterStatus().JournalBytes < 2<<20 })

	// All nodes are killed at once.
	backlog := newOfflineBacklog(f.nodes[0])
	backlog.store(f.nodes[1].Connect("p"))
	for _, node := range f.nodes {
		node.Kill()
	}
	for _, node := range f.nodes {
		node.Start()
	}
	f.awaitHealthy()
	backlog.Server = f.nodes[2]
	backlog.drain(0)
}
