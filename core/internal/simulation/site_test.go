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
	// These pass on the bubble's clock, which the nodes' heartbeats follow, and not on the brokers'.
	beat = time.Second
	// noticeTime is enough for the others to end the term of a node that has failed.
	noticeTime = 30 * beat
)

// site is the rest of a cluster, whose first node is the rig's. Only that one's disk has fuses.
type site struct {
	log    clustertest.Network
	links  [nodeCount]*clustertest.Link
	others [nodeCount - 1]machine
}

func (r *rig) machines() (all []*machine) {
	if all = append(all, &r.machine); r.site != nil {
		for i := range r.others {
			all = append(all, &r.others[i])
		}
	}
	return all
}

func (r *rig) asNode(i int, opts *broker.Options) {
	link := r.log.Link()
	r.mu.Lock()
	r.links[i] = link
	r.mu.Unlock()
	opts.Cluster = &cluster.Config{Name: fmt.Sprint("n", i), JournalSize: r.limits.journal, Heartbeat: beat, Logger: opts.Logger, LeaveTime: beat}
	opts.Connect = func() (cluster.Transport, error) { return link, nil }
}

// startOthers starts the nodes that are down, on what their disks have kept.
func (r *rig) startOthers() {
	for i := range r.others {
		if m := &r.others[i]; m.broker == nil {
			mem := vfs.NewCrashableMem()
			if m.disk != nil {
				mem = m.disk.remains()
			}
			m.disk = r.newDisk(i+1, mem)
			r.startBroker(i + 1)
		}
	}
}

// awaitNodes returns when all have joined, or the first has lost its power.
func (r *rig) awaitNodes() {
	for i, m := range r.machines() {
		for waited := time.Duration(0); m.broker.Ready() != nil && !r.disk.dead(); waited += beat {
			if time.Sleep(beat); waited > 10*noticeTime {
				fail(broken, "node %d does not join: %v", i, m.broker.Ready())
			}
		}
	}
}

// quiesce returns when no broker has anything left to do. A node leaves some work for when the log is idle.
func (r *rig) quiesce() {
	if r.site != nil {
		time.Sleep(beat / 64)
	}
	synctest.Wait()
}

// takeOthersDown follows the first node's end, at once or after the others have taken over from it.
func (r *run) takeOthersDown(how downfall, next outage) downfall {
	if next.survived {
		r.note("the other nodes go on for a while, unheard by their clients")
		r.reach("a takeover from a node with work in flight", how == crashed && r.round.actions > 0)
		time.Sleep(noticeTime)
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
	return halfStopped // a node that outlasts another ends its sessions' connections
}

// nodeFailure takes one node down while all is at rest, and brings it back once the others have taken over.
type nodeFailure struct {
	node    int
	kind    failureKind
	percent int // of what was not synced survives
}

type failureKind string

const (
	powerCut  failureKind = "loses its power"
	lostDisk  failureKind = "loses its disk"
	partition failureKind = "is cut off"
)

func (a nodeFailure) do(r *run, _ *client) {
	r.disk.light(nil)
	r.settle()
	time.Sleep(8 * beat) // for the disks to be synced, of which only one may be lost
	r.note("node %d %s", a.node, a.kind)
	r.reach("a node "+string(a.kind), true)
	m := r.machines()[a.node]
	if r.links[a.node].Cut(true); a.kind != partition {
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
	mem := m.disk.remains()
	if a.kind != partition {
		r.mustStop(m)
	}
	time.Sleep(noticeTime)
	if r.links[a.node].Cut(false); a.kind == lostDisk {
		mem = vfs.NewCrashableMem()
	}
	if a.kind != partition {
		m.disk = r.newDisk(a.node, mem)
		r.startBroker(a.node)
	}
	time.Sleep(beat)
	r.awaitNodes()
	r.round.actions += 2 // the nodes' own are concurrent
	r.wait()
}

// lag holds up what one node reads from the log, or lets it go on.
type lag int

func (a lag) do(r *run, _ *client) {
	r.note("node %d falls behind", a)
	r.reach("a node is behind", true)
	r.links[a].Hold(true)
	r.lagging = true
}

// stalled reports whether the brokers may be waiting for something that the plan holds up.
func (r *rig) stalled() bool { return r.disk.stalled() || r.lagging }

func (r *rig) goOn() {
	if r.disk.stall(false); r.lagging {
		for _, link := range r.links {
			link.Hold(false)
		}
	}
	r.lagging = false
}
