package simulation

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/cluster/clustertest"
	"github.com/weirmq/weir/core/mqtt"
)

// run plays one plan.
type run struct {
	model
	harness
	next outage // the outage to carry out when the power is cut
}

// outcome is the result of a run. Its violation is nil if the broker behaved correctly.
type outcome struct {
	*violation
	history []string
	reached stateCounts
}

// inBubble runs f in a synctest bubble, which play needs.
func inBubble(t *testing.T, f func(*testing.T)) {
	t.Helper()
	// Pebble keeps channels in sync.Pools, and a channel must not pass from one bubble to the next. Two collections
	// empty the pools.
	runtime.GC()
	runtime.GC()
	synctest.Test(t, f)
}

func play(p plan) (o outcome) {
	r := &run{
		model:   model{limits: p.limits, reached: stateCounts{}},
		harness: harness{limits: p.limits, random: rand.New(rand.NewPCG(p.seed, 1)), skipSync: p.skipSync},
	}
	if p.clustered() {
		r.clusterNodes = &clusterNodes{log: clustertest.Network{Repeat: p.seed%2 == 0}}
	}
	defer func() {
		cause := recover()
		if v, ok := cause.(*violation); ok {
			o.violation = v
		} else if cause != nil {
			panic(fmt.Sprintf("seed %d: %v", p.seed, cause))
		}
		if err := r.stop(); err != nil && o.violation == nil {
			o.violation = &violation{broken, err.Error()}
		}
		o.history, o.reached = r.history, r.reached
	}()
	r.play(p)
	return o
}

func (r *run) play(p plan) {
	for i := range clientCount {
		r.clients = append(r.clients, &client{name: fmt.Sprintf("c%d", i)})
	}
	if p.consumer != nil {
		r.consumer = &consumer{consumerOptions: *p.consumer, receipts: map[uint64]*receipt{}}
	}
	r.boot(vfs.NewCrashableMem(), p.creation, "the creation of the folder")
	for _, s := range p.steps {
		if r.disk.dead() {
			r.unstallAndWait()
		}
		s.action.do(r, r.clients[s.client])
		r.round.actions++
		if s.pace != pipelined {
			r.write()
		}
		if s.pace == sequential {
			r.wait()
		}
	}
	r.drain()
}

// wait lets the broker and the clients run until they are idle, or blocked by a stalled disk.
func (r *run) wait() {
	for more := true; more; {
		r.write()
		for r.quiesce(); r.read(&r.model) || r.commitDeferred(); {
			r.quiesce()
		}
		if r.disk.dead() {
			r.restart(false)
			return
		}
		if !r.stalled() {
			r.checkWires()
			r.endRound()
		}
		more = r.acknowledgePromptly()
	}
}

// commitDeferred lets the brokers commit the acknowledgements that had no fsync of their own, as they do at the next tick
// of their clocks. It reports whether the clients have received anything since.
func (r *run) commitDeferred() bool {
	for _, m := range r.machines() {
		if m.clock.tick != nil {
			m.clock.tick()
		}
	}
	r.quiesce()
	return r.read(&r.model)
}

func (r *run) checkWires() {
	for _, w := range r.wires {
		if w.ending {
			fail(protocol, "an old connection of %s is still open", w.link.name())
		}
	}
}

// unstallAndWait ends any stall, and then waits until everything is idle.
func (r *run) unstallAndWait() {
	if r.stalled() {
		r.note("the disk goes on")
		r.unstall()
	}
	r.wait()
}

// restart takes the broker down, unless it has already lost power, and starts a new one.
func (r *run) restart(orderly bool) {
	if !orderly {
		r.disk.cut(r.next.unsynced)
	}
	r.write()
	r.muteBrokers()
	r.read(&r.model)
	how, next := crashed, r.next
	if !r.disk.dead() {
		how = stopped
	}
	mem := r.shutDown()
	r.next = (outage{})
	if how == stopped && r.disk.dead() {
		how = halfStopped
	}
	if r.clusterNodes != nil {
		how = r.takeOthersDown(how, next)
	}
	r.model.outage(how, next.seconds)
	r.seconds.Store(int64(r.now))
	r.boot(mem, next.recovery, "a recovery")
}

// shutDown stops the broker, and returns the file system that the next broker will find.
func (r *run) shutDown() *vfs.MemFS {
	r.muteBrokers()
	r.mustStop(&r.machine)
	r.reach("a power cut during a flush", slices.Contains(r.disk.cutIn, flushing))
	r.reach("a power cut during a compaction", slices.Contains(r.disk.cutIn, compacting))
	return r.disk.afterRestart()
}

// boot starts a broker. Each trigger that fires before the broker is idle cuts the power, and boot starts again.
func (r *run) boot(mem *vfs.MemFS, triggers []trigger, during string) {
	for i := 0; ; i++ {
		var f *trigger
		if i < len(triggers) {
			f = &triggers[i]
		}
		r.start(mem, f)
		r.quiesce()
		if !r.disk.dead() {
			break
		}
		r.note("the power is cut during %s", during)
		r.reach("a power cut during "+during, true)
		mem = r.shutDown()
	}
	r.disk.arm(nil)
	r.endRound()
}

// drain ends a history: every client reconnects and receives all its outstanding messages.
func (r *run) drain() {
	r.disk.arm(nil)
	r.unstallAndWait()
	r.note("every client comes back, and acknowledges everything")
	for _, c := range r.clients {
		c.withheld = nil
	}
	for _, c := range r.clients {
		connectOptions{version: mqtt.V5, interval: never, window: 1000}.do(r, c)
		r.round.actions++
		r.unstallAndWait()
	}
	passTime(longestDelay).do(r, nil)
	r.unstallAndWait()
	subscribe{{Filter: "#", QoS: 1}}.do(r, r.clients[0])
	r.unstallAndWait()
	r.drainConsumer()
	for s := range r.sessions {
		if !s.idle() {
			fail(protocol, "the deliveries to %s are never completed", s.client.name)
		}
	}
}
