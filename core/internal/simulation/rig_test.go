package simulation

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/netio/memory"
)

// rig is the real broker, and all that surrounds it.
type rig struct {
	limits   limits
	random   *rand.Rand
	skipSync func(path string) bool
	seconds  atomic.Int64
	machine
	*site   // nil unless it is a cluster
	lagging bool

	mu      sync.Mutex
	wires   []*wire
	severed bool // nothing more gets through to the clients
	buf     [16 << 10]byte
}

// machine is a broker, which is nil while it is down, and what it runs on.
type machine struct {
	clock  clock
	disk   *disk
	driver *memory.Driver
	broker *broker.Broker
}

// clock moves only when it is told to.
type clock struct {
	seconds *atomic.Int64
	tick    func()
}

func (c *clock) Now() time.Time { return time.Unix(1_800_000_000+c.seconds.Load(), 0) }

func (c *clock) Every(_ time.Duration, f func()) func() {
	c.tick = f
	return func() { c.tick = nil }
}

const address = "broker"

func logger(node int) *slog.Logger {
	if !*showLog {
		return slog.New(slog.DiscardHandler)
	}
	return slog.New(slog.NewTextHandler(os.Stderr, nil)).With("at", node)
}

// start starts a broker on mem, with a fuse that may be nil.
func (r *rig) start(mem *vfs.MemFS, f *fuse) {
	r.wires, r.severed = nil, false
	r.disk = r.newDisk(0, mem)
	r.disk.light(f)
	if r.startBroker(0); r.site != nil {
		r.startOthers()
		r.awaitNodes()
	}
}

func (r *rig) newDisk(node int, mem *vfs.MemFS) *disk {
	return newDisk(mem, r.random, r.skipSync, func() {
		if node == 0 {
			r.sever()
		}
		if r.site != nil {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.links[node].Cut(true)
		}
	})
}

func (r *rig) startBroker(node int) {
	m := r.machines()[node]
	m.clock.seconds = &r.seconds
	opts := broker.Options{
		Store: store.Options{Dir: "/var/weir", FS: m.disk}, Logger: logger(node), Clock: &m.clock,
		Limits: broker.Limits{
			MaxPacketSize: 16 << 20, MaxConnectSize: 512 << 10, ConnectTimeout: 10 * time.Second, MaxTopicLevels: 200,
			MaxSubscriptions: 10_000, MaxClientOutput: 32 << 20, OutputBudget: 1 << 30, InputBudget: 1 << 30, MaxConnections: 100, MinFreeDisk: 1,
			ReceiveMaximum: r.limits.receiveMaximum, MaxInflight: r.limits.maxInflight,
			MaxBacklog: r.limits.maxBacklog, RefuseWhenFull: r.limits.refusing(),
		},
	}
	if r.site != nil {
		r.asNode(node, &opts)
	}
	b, err := broker.New(opts)
	if err != nil {
		fail(broken, "the broker does not start: %v", err)
	}
	m.broker, m.driver = b, memory.New(r.limits.loops)
	if _, err := m.driver.Listen("", address, b.Use(m.driver, broker.Access{})(&broker.Listener{})); err != nil {
		fail(broken, "the broker does not listen: %v", err)
	}
}

// stop shuts all brokers down, unheard by their clients.
func (r *rig) stop() (err error) {
	r.sever()
	for _, m := range r.machines() {
		err = errors.Join(err, r.stopBroker(m))
	}
	return err
}

func (r *rig) stopBroker(m *machine) error {
	if m.broker == nil {
		return nil
	}
	r.goOn()
	b := m.broker
	m.broker = nil
	return b.Close()
}

func (r *rig) mustStop(m *machine) {
	if err := r.stopBroker(m); err != nil {
		fail(broken, "the broker has failed: %v", err)
	}
}

func (r *rig) dial(node int) *wire {
	conn, err := r.machines()[node].driver.Dial(address)
	if err != nil {
		fail(broken, "the broker cannot be reached: %v", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.wires = append(r.wires, &wire{conn: conn, node: node})
	return r.wires[len(r.wires)-1]
}

func (r *rig) hangUp(w *wire) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = w.conn.Close()
	r.wires = slices.DeleteFunc(r.wires, func(other *wire) bool { return other == w })
}

// sever lets the clients have what was sent up to now, and nothing after it. Any goroutine may call it.
func (r *rig) sever() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.collect()
	r.severed = true
}

func (r *rig) collect() (got bool) {
	for _, w := range r.wires {
		got = !r.severed && w.collect(r.buf[:]) || got
	}
	return got
}

// read passes what has come to the model, and reports whether that was anything.
func (r *rig) read(m *model) (got bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	got = r.collect()
	for _, w := range r.wires {
		w.handOver(m)
	}
	r.wires = slices.DeleteFunc(r.wires, func(w *wire) bool {
		if w.eof {
			_ = w.conn.Close()
		}
		return w.eof
	})
	return got
}

// write sends what the clients have to say, in one piece for each if it fits.
func (r *rig) write() {
	for _, w := range r.wires {
		if w.flush(0) {
			continue
		}
		r.goOn()
		// A cluster's node that has lost its power commits nothing, and so stops reading.
		for start := time.Now(); !w.flush(beat/64) && !r.disk.dead(); {
			if time.Since(start) > time.Minute {
				fail(broken, "the broker does not read from %s", w.link.name())
			}
		}
	}
}
