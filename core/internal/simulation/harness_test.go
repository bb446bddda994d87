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

// harness is the real broker, with its fake clock, disk and connections.
type harness struct {
	limits   limits
	random   *rand.Rand
	skipSync func(path string) bool
	seconds  atomic.Int64
	machine
	*clusterNodes // nil for a single broker
	lagging       bool

	mu    sync.Mutex
	wires []*wire
	muted bool // the clients receive nothing more
	buf   [16 << 10]byte
}

// machine is a broker with its clock, disk and driver. broker is nil while the machine is down.
type machine struct {
	clock  clock
	disk   *disk
	driver *memory.Driver
	broker *broker.Broker
}

// clock is a fake clock that only the test advances.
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

// start starts a broker on mem. The trigger f may be nil.
func (r *harness) start(mem *vfs.MemFS, f *trigger) {
	r.wires, r.muted = nil, false
	r.disk = r.newDisk(0, mem)
	r.disk.arm(f)
	r.startBroker(0)
	if r.clusterNodes != nil {
		r.startOthers()
		r.awaitNodes()
	}
}

func (r *harness) newDisk(node int, mem *vfs.MemFS) *disk {
	return newDisk(mem, r.random, r.skipSync, func() {
		if node == 0 {
			r.muteBrokers()
		}
		if r.clusterNodes != nil {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.links[node].Cut(true)
		}
	})
}

func (r *harness) startBroker(node int) {
	m := r.machines()[node]
	m.clock.seconds = &r.seconds
	opts := broker.Options{
		Store: store.Options{Dir: "/var/weir", FS: m.disk, LogSizes: r.limits.logSizes}, Logger: logger(node), Clock: &m.clock,
		Limits: broker.Limits{
			MaxPacketSize: 16 << 20, MaxConnectSize: 512 << 10, ConnectTimeout: 10 * time.Second, MaxTopicLevels: 200,
			MaxSubscriptions: 10_000, MaxClientOutput: 32 << 20, OutputBudget: 1 << 30, InputBudget: 1 << 30, MaxConnections: 100, MinFreeDisk: 1,
			ReceiveMaximum: r.limits.receiveMaximum, MaxInflight: r.limits.maxInflight,
			MaxBacklog: r.limits.maxBacklog, RefuseWhenFull: r.limits.refusing(),
		},
	}
	if r.clusterNodes != nil {
		r.asNode(node, &opts)
	}
	b, err := broker.New(opts)
	if err != nil {
		fail(broken, "the broker does not start: %v", err)
	}
	m.broker, m.driver = b, memory.New(r.limits.loops)
	accept := b.Use(m.driver, broker.Access{})
	for _, at := range []string{address, consumerAddress} {
		if _, err := m.driver.Listen("", at, accept(&broker.Listener{Consumers: at == consumerAddress})); err != nil {
			fail(broken, "the broker does not listen: %v", err)
		}
	}
}

// stop shuts all brokers down. Their clients receive nothing more.
func (r *harness) stop() (err error) {
	r.muteBrokers()
	for _, m := range r.machines() {
		err = errors.Join(err, r.stopBroker(m))
	}
	return err
}

func (r *harness) stopBroker(m *machine) error {
	if m.broker == nil {
		return nil
	}
	r.unstall()
	b := m.broker
	m.broker = nil
	return b.Close()
}

func (r *harness) mustStop(m *machine) {
	if err := r.stopBroker(m); err != nil {
		fail(broken, "the broker has failed: %v", err)
	}
}

func (r *harness) dial(node int) *wire { return r.watch(r.dialAt(node, address)) }

// dialAt returns a connection from which the harness does not read yet.
func (r *harness) dialAt(node int, at string) *wire {
	conn, err := r.machines()[node].driver.Dial(at)
	if err != nil {
		fail(broken, "the broker cannot be reached: %v", err)
	}
	return &wire{conn: conn, node: node}
}

// watch makes the harness read from w, and returns w.
func (r *harness) watch(w *wire) *wire {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.wires = append(r.wires, w)
	return w
}

func (r *harness) hangUp(w *wire) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = w.conn.Close()
	r.wires = slices.DeleteFunc(r.wires, func(other *wire) bool { return other == w })
}

// muteBrokers lets the clients receive the bytes that were sent up to now, and no later ones. Any goroutine may call it.
func (r *harness) muteBrokers() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.collect()
	r.muted = true
}

func (r *harness) collect() (got bool) {
	for _, w := range r.wires {
		got = !r.muted && w.collect(r.buf[:]) || got
	}
	return got
}

// read passes the received packets to the model, and reports whether any bytes arrived.
func (r *harness) read(m *model) (got bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	got = r.collect()
	for _, w := range r.wires {
		if s := m.consumerSession(); s != nil && s.wire == w {
			s.dispatch(m)
		} else {
			w.dispatch(m)
		}
	}
	r.wires = slices.DeleteFunc(r.wires, func(w *wire) bool {
		if w.eof {
			_ = w.conn.Close()
		}
		return w.eof
	})
	return got
}

// write sends each client's pending packets, in a single write if they fit.
func (r *harness) write() {
	for _, w := range r.wires {
		if w.flush(0) {
			continue
		}
		r.unstall()
		// A cluster node that has lost power commits nothing, and therefore stops reading.
		for start := time.Now(); !w.flush(heartbeat/64) && !r.disk.dead(); {
			if time.Since(start) > time.Minute {
				fail(broken, "the broker does not read from %s", w.link.name())
			}
		}
	}
}
