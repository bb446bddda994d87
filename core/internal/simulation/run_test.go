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
	rig
	next outage // what follows if the power goes
}

// outcome is the result of a run. Its violation is nil if the broker has behaved.
type outcome struct {
	*violation
	history []string
	reached tally
}

// inBubble runs f where plans can be played.
func inBubble(t *testing.T, f func(*testing.T)) {
	t.Helper()
	// Pebble pools channels, which must not pass from one bubble to the next. This empties the pools.
	runtime.GC()
	runtime.GC()
	synctest.Test(t, f)
}

func play(p plan) (o outcome) {
	r := &run{
		model: model{limits: p.limits, reached: tally{}},
		rig:   rig{limits: p.limits, random: rand.New(rand.NewPCG(p.seed, 1)), skipSync: p.skipSync},
	}
	if p.clustered() {
		r.site = &site{log: clustertest.Network{Repeat: p.seed%2 == 0}}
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
	r.boot(vfs.NewCrashableMem(), p.creation, "the creation of the folder")
	for _, s := range p.steps {
		if r.disk.dead() {
			r.settle()
		}
		s.action.do(r, r.clients[s.client])
		r.round.actions++
		if s.pace != pipelined {
			r.write()
		}
		if s.pace == patient {
			r.wait()
		}
	}
	r.drain()
}

// wait lets the broker and the clients go on until they are at rest, or wait for a stalled disk.
func (r *run) wait() {
	for more := true; more; {
		r.write()
		for r.quiesce(); r.read(&r.model); {
			r.quiesce()
		}
		if r.disk.dead() {
			r.restart(false)
			return
		}
		if !r.stalled() {
			r.checkWires()
			r.rest()
		}
		more = r.acknowledgePromptly()
	}
}

func (r *run) checkWires() {
	for _, w := range r.wires {
		if w.ending {
			fail(protocol, "an old connection of %s is still open", w.link.name())
		}
	}
}

// settle is wait, with a disk that works.
func (r *run) settle() {
	if r.stalled() {
		r.note("the disk goes on")
		r.goOn()
	}
	r.wait()
}

// restart takes the broker down, unless it has lost its power, and starts the next.
func (r *run) restart(orderly bool) {
	if !orderly {
		r.disk.cut(r.next.unsynced)
	}
	r.write()
	r.sever()
	r.read(&r.model)
	how, next := crashed, r.next
	if !r.disk.dead() {
		how = stopped
	}
	mem := r.shutDown()
	if r.next = (outage{}); how == stopped && r.disk.dead() {
		how = halfStopped
	}
	if r.site != nil {
		how = r.takeOthersDown(how, next)
	}
	r.model.outage(how, next.seconds)
	r.seconds.Store(int64(r.now))
	r.boot(mem, next.recovery, "a recovery")
}

// shutDown returns what the next broker will find.
func (r *run) shutDown() *vfs.MemFS {
	r.sever()
	r.mustStop(&r.machine)
	r.reach("a power cut during a flush", slices.Contains(r.disk.cutIn, flushing))
	r.reach("a power cut during a compaction", slices.Contains(r.disk.cutIn, compacting))
	return r.disk.remains()
}

// boot starts a broker, and another for each of the fuses that blows before it is at rest.
func (r *run) boot(mem *vfs.MemFS, fuses []fuse, during string) {
	for i := 0; ; i++ {
		var f *fuse
		if i < len(fuses) {
			f = &fuses[i]
		}
		r.start(mem, f)
		if r.quiesce(); !r.disk.dead() {
			break
		}
		r.note("the power is cut during %s", during)
		r.reach("a power cut during "+during, true)
		mem = r.shutDown()
	}
	r.disk.light(nil)
	r.rest()
}

// drain ends a history: every session comes back and takes all that it is owed.
func (r *run) drain() {
	r.disk.light(nil)
	r.settle()
	r.note("every client comes back, and acknowledges everything")
	for _, c := range r.clients {
		c.withheld = nil
	}
	for _, c := range r.clients {
		connectOptions{version: mqtt.V5, interval: never, window: 1000}.do(r, c)
		r.round.actions++
		r.settle()
	}
	passTime(longestDelay).do(r, nil)
	r.settle()
	subscribe{{Filter: "#", QoS: 1}}.do(r, r.clients[0])
	r.settle()
	for s := range r.sessions {
		if !s.idle() {
			fail(protocol, "the deliveries to %s are never completed", s.client.name)
		}
	}
}
