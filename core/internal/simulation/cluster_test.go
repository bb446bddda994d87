package simulation

import (
	"fmt"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/cluster/clustertest"
)

const (
	nodeCount = 3
	// These durations are on the bubble's clock, which drives the nodes' heartbeats, and not on the brokers' fake clock.
	heartbeat = time.Second
	// failoverTime is long enough for the other nodes to end the epoch of a failed node.
	failoverTime = 30 * heartbeat
)

// clusterNodes is the rest of a cluster, whose first node is the harness's own machine. Only the first node's disk
// has triggers.
type clusterNodes struct {
	log    clustertest.Network
	links  [nodeCount]*clustertest.Link
	others [nodeCount - 1]machine
}

func (r *harness) machines() (all []*machine) {
	all = append(all, &r.machine)
	if r.clusterNodes != nil {
		for i := range r.others {
			all = append(all, &r.others[i])
		}
	}
	return all
}

func (r *harness) asNode(i int, opts *broker.Options) {
	link := r.log.Link()
	r.mu.Lock()
	r.links[i] = link
	r.mu.Unlock()
	opts.Cluster = &cluster.Config{
		Name: fmt.Sprint("n", i), JournalSize: r.limits.journal, Heartbeat: heartbeat,
		Logger: opts.Logger, LeaveTime: heartbeat,
	}
	opts.Connect = func() (cluster.Transport, error) { return link, nil }
}

// startOthers starts the other nodes that are down, each with the files that survived on its disk.
func (r *harness) startOthers() {
	for i := range r.others {
		if m := &r.others[i]; m.broker == nil {
			mem := vfs.NewCrashableMem()
			if m.disk != nil {
				mem = m.disk.afterRestart()
			}
			m.disk = r.newDisk(i+1, mem)
			r.startBroker(i + 1)
		}
	}
}

// awaitNodes returns when all nodes have joined, or when the first node has lost power.
func (r *harness) awaitNodes() {
	for i, m := range r.machines() {
		for waited := time.Duration(0); m.broker.Ready() != nil && !r.disk.dead(); waited += heartbeat {
			time.Sleep(heartbeat)
			if waited > 10*failoverTime {
				fail(broken, "node %d does not join: %v", i, m.broker.Ready())
			}
		}
	}
}

// quiesce returns when all brokers are idle. It first lets a little time pass in a cluster, because a node defers
// some work until the log is idle.
func (r *harness) quiesce() {
	if r.clusterNodes != nil {
		time.Sleep(heartbeat / 64)
	}
	synctest.Wait()
}

// takeOthersDown stops the other nodes after the first has gone down, either at once or after they have taken over
// its sessions. It returns how the cluster as a whole went down.
func (r *run) takeOthersDown(how shutdownKind, next outage) shutdownKind {
	if next.survived {
		r.note("the other nodes go on for a while, unheard by their clients")
		r.reach("a takeover from a node with work in progress", how == crashed && r.round.actions > 0)
		time.Sleep(failoverTime)
	}
	for i := range r.others {
		if !next.orderly {
			r.others[i].disk.cut(next.unsynced)
		}
	}
	for i := range r.others {
		r.mustStop(&r.others[i])
	}
	if how == crashed && !next.orderly && !next.survived {
		return crashed
	}
	return halfStopped // a node that outlives another ends the connections of that node's sessions
}

// nodeFailure takes one node down while the cluster is idle, and brings it back once the others have taken over.
type nodeFailure struct {
	node    int
	kind    failureKind
	percent int // the percentage of unsynced data that survives
}

type failureKind string

const (
	powerCut  failureKind = "loses its power"
	lostDisk  failureKind = "loses its disk"
	partition failureKind = "is cut off"
)

func (a nodeFailure) do(r *run, _ *client) {
	r.disk.arm(nil)
	r.unstallAndWait()
	time.Sleep(8 * heartbeat) // let all disks sync, since only one may lose data
	r.note("node %d %s", a.node, a.kind)
	r.reach("a node "+string(a.kind), true)
	m := r.machines()[a.node]
	r.links[a.node].Cut(true)
	if a.kind != partition {
		m.disk.onCut = func() {}
		m.disk.cut(a.percent)
	}
	for s := range r.sessions {
		if l := s.link; l != nil && l.wire.node == a.node {
			r.hangUp(l.wire)
			r.reach("a session passes to another node", l.session.interval > 0)
			r.endLink(l, false, l.session.interval)
		}
	}
	if s := r.consumerSession(); s != nil && s.wire.node == a.node {
		r.reach("a consumer's node fails", true)
		closeConsumer{}.do(r, nil)
	}
	mem := m.disk.afterRestart()
	if a.kind != partition {
		r.mustStop(m)
	}
	time.Sleep(failoverTime)
	r.links[a.node].Cut(false)
	if a.kind == lostDisk {
		mem = vfs.NewCrashableMem()
	}
	if a.kind != partition {
		m.disk = r.newDisk(a.node, mem)
		r.startBroker(a.node)
	}
	time.Sleep(heartbeat)
	r.awaitNodes()
	r.round.actions += 2 // the nodes' own actions count as concurrent
	r.wait()
}

// lag pauses one node's reading of the log, until unstall.
type lag int

func (a lag) do(r *run, _ *client) {
	r.note("node %d falls behind", a)
	r.reach("a node is behind", true)
	r.links[a].Hold(true)
	r.lagging = true
}

// stalled reports whether the brokers may be blocked by a stalled disk or a lagging node.
func (r *harness) stalled() bool { return r.disk.stalled() || r.lagging }

func (r *harness) unstall() {
	r.disk.stall(false)
	if r.lagging {
		for _, link := range r.links {
			link.Hold(false)
		}
	}
	r.lagging = false
}
