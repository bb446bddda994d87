package broker

import (
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/cluster/clustertest"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/plugins"
)

// singleBrokerTests has the names of the running tests that have called notOnCluster.
var singleBrokerTests sync.Map

// notOnCluster keeps run, and the helpers that call run, from running a top-level test on a cluster. Call it before them.
func notOnCluster(t *testing.T, why string) {
	t.Helper()
	t.Log("not run on a cluster:", why)
	singleBrokerTests.Store(t.Name(), true)
	t.Cleanup(func() { singleBrokerTests.Delete(t.Name()) })
}

// These reasons for notOnCluster apply to several tests.
const (
	controlsTheDisk   = "it stalls or fills one broker's disk, but a cluster's commits wait for the replicated log"
	limitsArePerNode  = "each node applies the limits on connections by itself"
	budgetsArePerNode = "each node has its own budgets for input and output"
	tracesArePerNode  = "a trace shows only what happens at its own node"
	setsOneChain      = "it sets the plugin chain of one broker only"
)

// runsOnCluster reports whether the top-level test of t has not called notOnCluster.
func runsOnCluster(t *testing.T) bool {
	name, _, _ := strings.Cut(t.Name(), "/")
	_, excluded := singleBrokerTests.Load(name)
	return !excluded
}

// testCluster turns a world into a cluster of three nodes. The cluster's log is in memory, and has every entry twice.
// Each new connection goes to the next node, so that publishers, subscribers and a client's next connection are on
// different nodes.
type testCluster struct {
	members     []*world
	links       []*clustertest.Link
	fakeNetwork clustertest.Network
	opened      int // counts connections, to choose the next node
	// heartbeat is the nodes' heartbeat interval. journalSize is how many bytes they leave in the log when they trim it.
	heartbeat   time.Duration
	journalSize int64
}

// nodes returns the nodes of the cluster, or only w for a single broker.
func (w *world) nodes() []*world {
	if w.testCluster == nil {
		return []*world{w}
	}
	return w.members
}

func (w *world) logs() string {
	var all strings.Builder
	for _, node := range w.nodes() {
		all.WriteString(node.log.String())
	}
	return all.String()
}

func (w *world) buildCluster() {
	w.testCluster = &testCluster{members: []*world{w}, links: make([]*clustertest.Link, 3), heartbeat: 2 * time.Second, journalSize: 1 << 30}
	w.fakeNetwork.Repeat = true
	for range 2 {
		node := &world{T: w.T, driver: w.driver, network: w.network, address: w.address, layers: w.layers, disk: &fakeDisk{mem: vfs.NewCrashableMem()}}
		node.hooks = plugins.NewChain(slog.New(slog.NewTextHandler(&node.log, nil)))
		w.members = append(w.members, node)
	}
}

func (w *world) startCluster() {
	w.Helper()
	for i := range w.members {
		w.startNode(i)
	}
	for i := range w.members {
		w.awaitNode(i)
	}
	w.converge()
}

func (w *world) startNode(i int) {
	w.Helper()
	node := w.members[i]
	node.limits, node.policy, w.links[i] = w.limits, w.policy, w.fakeNetwork.Link()
	node.startBroker(func(opts *Options, l *Listener) {
		opts.Cluster = &cluster.Config{Name: fmt.Sprint("n", i), JournalSize: w.journalSize, Heartbeat: w.heartbeat, Logger: opts.Logger}
		opts.Connect = func() (cluster.Transport, error) { return w.links[i], nil }
		if w.adjust != nil {
			w.adjust(opts, l)
		}
	})
}

func (w *world) awaitNode(i int) {
	w.Helper()
	Eventually(w.T, fmt.Sprint("node ", i, " has joined"), func() bool { return w.members[i].b.node.Ready() == nil })
}

// nextNode returns the next running node in turn.
func (w *world) nextNode() *world {
	for {
		w.opened++
		if w.members[w.opened%len(w.members)].b != nil {
			return w.members[w.opened%len(w.members)]
		}
	}
}

// cutOffNode cuts a node off from the network, and keeps it from waiting to leave the cluster. Stopping the node then looks
// like a crash to the others.
func (w *world) cutOffNode(i int) {
	w.links[i].Cut(true)
	if w.members[i].b != nil {
		w.members[i].b.node.LeaveTime = 1
	}
}

// stats returns the broker's counts. In a cluster, it adds up the counts that each node keeps for itself.
func (w *world) stats() adminapi.Counts {
	sum := w.b.Stats()
	for _, node := range w.nodes()[1:] {
		c := node.b.Stats()
		sum.Connections, sum.Sessions, sum.Subscriptions = sum.Connections+c.Connections, sum.Sessions+c.Sessions, sum.Subscriptions+c.Subscriptions
		sum.MessagesReceived, sum.MessagesSent, sum.MessagesDropped = sum.MessagesReceived+c.MessagesReceived, sum.MessagesSent+c.MessagesSent, sum.MessagesDropped+c.MessagesDropped
		sum.BufferedBytes, sum.InputBytes = sum.BufferedBytes+c.BufferedBytes, sum.InputBytes+c.InputBytes
		for name, n := range c.Incidents {
			sum.Incidents[name] += n
		}
	}
	return sum
}

// converge returns when every node has applied the records that any node had appended, and the further records that
// applying those has caused.
func (w *world) converge() {
	w.Helper()
	for range 3 {
		for _, node := range w.members {
			if b := node.b; b != nil && b.Ready() == nil {
				w.must(b.awaitDurable(w.Context(), b.store.Append(cluster.Barrier{})))
			}
		}
	}
}
