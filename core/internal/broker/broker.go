// Package broker keeps the connections and the clients, and routes messages between them.
//
// A conn is one network connection, and belongs to one event loop. A client is one session with its subscriptions and
// its will, and belongs to no loop. A goroutine that has a message for a client locks the client's mutex, appends the
// message to the output, and wakes the connection. The connection writes once its loop has handled the current batch
// of input.
//
// The prefix of a file's name says what the file serves. The first group follows a message through the broker:
//
//	conn       reading packets from a connection and writing to it; its limits, its timer and its end
//	connect    a CONNECT, through authentication and takeover to the CONNACK
//	subscribe  SUBSCRIBE and UNSUBSCRIBE
//	publish    checking and acknowledging a PUBLISH; messages from plugins, the embedding program and $SYS
//	hooks      asking the plugins to authorize and transform, and telling them of events
//	route      finding a message's recipients, appending it to the journal, and delivering it
//	client     the receiving session, its subscriptions and its will; the registry of clients by id
//
//	broker     start, stop, options, restoring from the store, and statistics
//	quota      the limits on all sessions, subscriptions and retained messages together
//	consumer   durable consumers, on which bridges and sinks are built
//	cluster    what a node of a cluster does differently
//	inspect    what an operator can see and do: listings, kicks and traces
//
// Locks are taken in this order:
//
//  1. shard.mu, the lock of one shard of the client registry ("the shard's lock")
//  2. the lock of the sharedsub.Registry
//  3. the lock of the retained.Sequencer ("the retained lock")
//  4. the mutex of a sharedsub.Group
//  5. client.mu ("the client's mutex"), to which conn.mu points
//  6. the locks inside the topic index, the journal, the timer wheel, the pacer, an event loop's run queue, the plugin
//     chain, the trace hub and the input budget
//
// No lock is held across a read of the disk or a write to a socket. Where a comment says that a function needs a
// lock, the caller must hold that lock.
package broker

import (
	"cmp"
	"context"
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
	"github.com/weirmq/weir/core/internal/sweeper"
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

	store       *store.Store
	node        *cluster.Node // nil for a single broker
	owner       sessionOwner
	replication replication
	// levelWarning logs, once, that the cluster's feature level is too low for denials.
	levelWarning sync.Once
	reads        *store.ReadPool
	input        inputbudget.Budget
	index        *topic.Index[routing.Subscription[client, sharedsub.Group]]
	clients      registry
	consumers    consumerRegistry
	groups       *sharedsub.Registry
	sweeper      *sweeper.Sweeper
	wheel        wheel.Wheel
	reporter     *incident.Reporter
	// pacer paces the expiry of sessions and the publishing of wills. Without it, many thousands of those would join one
	// batch of the journal, and every acknowledgement would wait for that batch.
	pacer *wheel.Pacer

	retained *retained.Sequencer
	// retainedBarriers makes subscribers and the store see the retained messages of a topic in the same order, even if
	// they come from different publishers. A topic's hash selects its barrier. The retained lock guards the array.
	retainedBarriers [256]orderBarrier

	// hooks may be nil.
	hooks       *plugins.Chain
	detachHooks func()
	calls       sync.Pool // of *plugins.Call, for the receive hooks
	// storeMu guards storeClosed. A plugin may answer after Close has begun, so the code that acts on an answer holds
	// the read lock; see whileStoreOpen.
	storeMu     sync.RWMutex
	storeClosed bool

	routers   sync.Pool // of *router, for publishers that are not on an event loop
	counters  counters
	quotas    quotas
	traces    *trace.Hub
	traceOpen atomic.Bool      // see tracing
	sysMeter  systopics.Meter  // after New, only tick uses it
	sysValues []*store.Message // the current $SYS messages; guarded by the retained lock

	// suspended is set while the node is not a member of its cluster. A single broker never sets it.
	suspended atomic.Bool
	// awaitingJoin has the connections whose CONNECT waits for the node to join its cluster for the first time.
	// closingConns has a node's connections that have released their sessions but whose sockets are still open.
	awaitingJoin, closingConns store.WaiterSet

	stopTicks       func()
	lastMaintenance time.Duration // the uptime at the last maintenance; only tick uses it
	stopping        atomic.Bool
	closeTimeout    time.Duration // how long Close waits for clients to read their last packets
	allClosed       chan struct{} // signalled when counters.withSession falls to 0

	// mu guards drivers, workers and listeners.
	mu               sync.Mutex
	drivers          []netio.Driver
	workers          []*worker
	listeners        []*Listener
	certificateUsers atomic.Bool // set if any listener takes user names from certificates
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
		MaxBacklog: opts.MaxBacklog, Trim: !opts.RefuseWhenFull, Retry: store.Time(opts.RetryInterval.Milliseconds()),
		JournalOrdered: opts.Cluster != nil, Tracing: &b.traceOpen,
	}
	b.input.Limit = cmp.Or(opts.InputBudget, inputbudget.Default)
	b.routers.New = func() any { return new(newRouter()) }
	b.calls.New = func() any { return new(plugins.Call) }
	b.owner, b.replication = standalone{b}, standalone{b}
	b.clients.init()
	b.consumers.init()
	b.reporter = incident.StartReporter(opts.Logger, opts.Clock.Now)
	b.traces = trace.NewHub(&b.traceOpen, opts.Clock.Now)
	b.reads = st.StartReadPool()
	b.sweeper = sweeper.New(st, b.reads, func() store.Time { return b.now().wall })
	b.env.Sweeps = b.sweeper
	// After an error there is no commit to wait for, so the pacer carries on.
	b.pacer = wheel.NewPacer(func(ctx context.Context) { _ = b.awaitDurable(ctx, st.Last()) }, st.Congested)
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

// tick runs the periodic work. The clock calls it every wheel.Tick.
func (b *Broker) tick() {
	now := b.now()
	b.reporter.Tick(now.uptime)
	b.pacer.Tick()
	b.store.Flush()
	b.wheel.Advance(now.uptime)
	b.groups.CheckPolicy()
	b.groups.RelaxIntakes(now.uptime)
	b.refreshSys(now)
	if now.uptime-b.lastMaintenance >= time.Second {
		b.lastMaintenance = now.uptime
		b.store.Maintain(now.wall)
		b.sweeper.Tick()
		b.sampleConsumers()
		b.retained.Lock()
		b.retained.DropCommitted()
		b.retained.Unlock()
		b.replication.tick(now)
	}
}

// Failed returns a channel that is closed if the store fails. The broker then acknowledges nothing more, and must be
// closed.
func (b *Broker) Failed() <-chan struct{} { return b.store.Failed() }

// Close disconnects the clients, closes the drivers, and commits the rest of the journal. Call it once.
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

// closeStore stops everything that uses the store, and then closes the store.
func (b *Broker) closeStore() error {
	b.pacer.Stop() // the sessions and wills that it has not reached are still stored, and their timers resume at the next start
	b.detachHooks()
	b.replication.close()
	b.storeMu.Lock()
	b.storeClosed = true
	b.storeMu.Unlock()
	b.reads.Stop()
	defer b.reporter.Stop()
	return b.store.Close()
}
