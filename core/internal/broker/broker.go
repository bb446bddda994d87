// Package broker joins connections, sessions, the topic index and the store.
//
// A connection belongs to its event loop. A session belongs to no loop: whoever has a message
// for it takes its mutex, appends to its output, and wakes its connection, which writes at
// the end of its loop's batch. Locks are taken in this order:
//
//	registry shard → groups → retainMu → group → client → (index, journal, wheel, run queue, hooks, trace, intake)
//
// None is held across a read of the disk or a write to a socket.
package broker

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/core/internal/retained"
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/systopics"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/core/internal/trace"
	"github.com/weirmq/weir/core/internal/wheel"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/plugins"
)

// Broker is a running broker.
type Broker struct {
	limits  Limits
	policy  Policy
	clock   Clock
	started time.Time
	env     session.Env

	store        *store.Store
	node         *cluster.Node // nil for a single broker
	owner        sessionOwner
	replication  replication
	reads        *store.ReadPool
	input        inputbudget.Budget
	index        *topic.Index[routing.Subscription[client, sharedsub.Group]]
	clients      registry
	groups       *sharedsub.Registry
	fullBacklogs routing.FullBacklogs
	wheel        wheel.Wheel
	reporter     *incident.Reporter

	retained *retained.Sequencer
	// retainedBarriers keeps the retained messages of a topic in one order, live and in the store, whoever publishes
	// them. Topics share a barrier by hash. The retained lock guards them.
	retainedBarriers [256]orderBarrier

	hooks       *plugins.Chain // may be nil
	detachHooks func()
	calls       sync.Pool // for receive hooks
	// storeMu keeps the store open under a plugin's late answer.
	storeMu     sync.RWMutex
	storeClosed bool

	routers   sync.Pool // for publishers that are not on a loop
	counters  counters
	traces    *trace.Hub
	sysMeter  systopics.Meter  // only tick uses it
	sysValues []*store.Message // guarded by the retained lock

	suspended atomic.Bool // the node is not a member of its cluster
	// lobby has the connections that wait for a node's first term, and departing those of a node that have released their sessions.
	awaitingJoin, closingConns store.WaiterSet

	stopTicks       func()
	lastMaintenance time.Duration // the ticker's own
	stopping        atomic.Bool
	closeTimeout    time.Duration // how long Close waits for clients to take their last packets
	allClosed       chan struct{} // told when a socket closes while stopping

	mu               sync.Mutex
	drivers          []netio.Driver
	workers          []*worker
	listeners        []*Listener
	certificateUsers atomic.Bool // a listener takes user names from certificates
}

// New opens the store and restores the sessions in it.
func New(opts Options) (*Broker, error) {
	opts.Store.Logger, opts.Store.MinFree = opts.Logger, opts.MinFreeDisk
	if opts.Cluster != nil {
		opts.Store.Node = opts.Cluster.Name
	}
	st, err := store.Open(opts.Store)
	if err != nil {
		return nil, err
	}
	b := &Broker{
		limits: opts.Limits, policy: opts.Policy, hooks: opts.Hooks, detachHooks: func() {},
		clock: opts.Clock, started: opts.Clock.Now(),
		store: st, index: topic.New[subscription](), retained: retained.NewSequencer(st),
		closeTimeout: 3 * time.Second, allClosed: make(chan struct{}, 1),
	}
	b.env = session.Env{
		Journal: st, Budget: session.NewBudget(opts.OutputBudget), MaxOutput: opts.MaxClientOutput,
		MaxBacklog: opts.MaxBacklog, Trim: !opts.RefuseWhenFull, Retry: store.Time(opts.RetryInterval.Milliseconds()), JournalOrdered: opts.Cluster != nil,
	}
	b.input.Limit = cmp.Or(opts.InputBudget, inputbudget.Default)
	b.routers.New = func() any { return new(newRouter()) }
	b.calls.New = func() any { return new(plugins.Call) }
	b.owner, b.replication = standalone{b}, standalone{b}
	b.clients.init()
	b.reporter = incident.StartReporter(opts.Logger, opts.Clock.Now)
	b.traces = trace.NewHub(&b.env.Tracing, opts.Clock.Now)
	b.reads = st.StartReadPool()
	b.groups = b.newGroupRegistry(opts.Cluster != nil)
	if opts.Cluster == nil {
		err = b.restore()
	} else {
		err = b.becomeNode(*opts.Cluster, opts.Connect)
	}
	if err != nil {
		return nil, errors.Join(err, b.closeStore())
	}
	if b.hooks != nil {
		detach, err := b.hooks.Attach(&pluginPublisher{b: b})
		if err != nil {
			return nil, errors.Join(err, b.closeStore())
		}
		b.detachHooks = detach
	}
	b.replication.start()
	b.sysMeter = systopics.Meter{Interval: opts.SysInterval, Version: opts.Version}
	b.refreshSys(b.now())
	b.stopTicks = b.clock.Every(wheel.Tick, b.tick)
	return b, nil
}

func (b *Broker) tick() {
	now := b.now()
	b.reporter.Tick(now.uptime)
	b.wheel.Advance(now.uptime)
	b.groups.CheckPolicy()
	b.refreshSys(now)
	if now.uptime-b.lastMaintenance >= time.Second {
		b.lastMaintenance = now.uptime
		b.store.Maintain(now.wall)
		b.fullBacklogs.Purge(now.wall)
		b.retained.Lock()
		b.retained.DropCommitted()
		b.retained.Unlock()
		b.replication.tick(now)
	}
}

// Failed is closed if the store fails. The broker acknowledges nothing more, and must be closed.
func (b *Broker) Failed() <-chan struct{} { return b.store.Failed() }

// Close tells the clients, closes the drivers, and commits what is left. Call it once.
func (b *Broker) Close() error {
	b.stopping.Store(true)
	b.clients.each(func(cl *client) {
		if cl.conn != nil {
			cl.conn.evict(mqtt.ServerShuttingDown)
		}
	})
	deadline := time.NewTimer(b.closeTimeout)
	defer deadline.Stop()
	for waiting := true; waiting && b.counters.withSession.Load() > 0; {
		select {
		case <-b.allClosed:
		case <-deadline.C:
			waiting = false
		}
	}
	b.mu.Lock()
	drivers := b.drivers
	b.mu.Unlock()
	var errs []error
	for _, d := range drivers {
		errs = append(errs, d.Close())
	}
	b.stopTicks()
	return errors.Join(append(errs, b.closeStore())...)
}

func (b *Broker) closeStore() error {
	b.detachHooks()
	b.replication.close()
	b.storeMu.Lock()
	b.storeClosed = true
	b.storeMu.Unlock()
	b.reads.Stop()
	defer b.reporter.Stop()
	return b.store.Close()
}
