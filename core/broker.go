// Package core is the Weir MQTT broker, for programs that embed it.
//
// [New] opens a data folder, and [Broker.Listen] accepts clients. [Broker.Publish] and [Broker.Subscribe] let the
// program itself send and receive messages, and [Broker.Consume] lets it receive them without ever losing one.
package core

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/admin"
	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/memory"
	"github.com/weirmq/weir/netio/netpoll"
	"github.com/weirmq/weir/netio/tls"
	"github.com/weirmq/weir/plugins"
)

// ErrClosed is returned by the methods of a broker that has been closed.
var ErrClosed = errors.New("the broker is closed")

// Config configures a broker. Only DataDir is required.
type Config struct {
	// DataDir is the folder for sessions, queues and retained messages. It is created if it does not exist.
	DataDir string
	// Plugins is the chain of hooks, or nil for none. Close it after closing the broker.
	Plugins *plugins.Chain
	// AllowAnonymous permits listeners that other machines can reach even if no plugin authenticates. If a plugin
	// does authenticate, AllowAnonymous admits a client that has no user name and that no plugin allows or denies.
	AllowAnonymous bool
	// ReplaceForeignSessions lets a client discard another user's persistent session that has the same client id. By
	// default such a client is refused. Users are compared only if a plugin authenticates or authorizes.
	ReplaceForeignSessions bool
	// HideDenials makes the broker answer a denied PUBLISH or SUBSCRIBE with reason code 0x80 and no Reason String.
	HideDenials bool
	// Limits is nil for [DefaultLimits]. To change some limits, start from the defaults.
	Limits *Limits
	// Logger is nil for slog.Default.
	Logger *slog.Logger
	// Driver is the network driver, or nil for netpoll with one event loop for each core. The broker closes it.
	Driver netio.Driver
	// MaxHandshakes limits the TLS handshakes that run at once; further ones wait. 0 means 1,024.
	MaxHandshakes int
	// SysInterval is how often the topics below $SYS/broker are refreshed. 0 turns those topics off.
	SysInterval time.Duration
	// Version is the program's version, as shown in the $SYS topics, the admin API and the metrics.
	Version string
	// Cluster is nil for a single broker.
	Cluster Cluster
}

// Cluster is implemented by *natscluster.Config. It is an interface so that only programs that import that package
// link NATS.
type Cluster interface{ Apply(*broker.Options) error }

// Broker is a running broker. Its methods are safe for concurrent use.
type Broker struct {
	engine         *broker.Broker
	allowAnonymous bool
	driver         netio.Driver
	plugins        *plugins.Chain
	accept         broker.Acceptor
	handshakes     *tls.Handshakes
	admin          adminPort

	// mu is held by every call that must finish before the broker closes. Publish takes only a read lock.
	mu        sync.RWMutex
	closed    bool
	closeOnce sync.Once
	closeErr  error
	listeners []netio.Listener
	inProcess func() (*memory.Driver, error)
	// running ends when Close begins. Durable consumers watch it, so that Close need not wait for them.
	running context.Context
	stop    context.CancelCauseFunc
}

// New opens the data folder, restores its sessions, and starts a broker without listeners.
func New(config Config) (_ *Broker, err error) {
	b := &Broker{
		allowAnonymous: config.AllowAnonymous, plugins: config.Plugins, driver: config.Driver,
		handshakes: tls.NewHandshakes(config.MaxHandshakes),
	}
	defer func() {
		if err != nil && b.driver != nil {
			err = errors.Join(err, b.driver.Close())
		}
	}()
	loops := cores.Count()
	if b.driver != nil {
		loops = b.driver.Loops()
	}
	files, err := divideDescriptors(loops, config.Cluster != nil)
	if err != nil {
		return nil, fmt.Errorf("read the limit on open files: %w", err)
	}
	opts, access, err := config.options(files)
	if err != nil {
		return nil, err
	}
	if b.driver == nil {
		if b.driver, err = netpoll.New(loops); err != nil {
			return nil, err
		}
	}
	if b.engine, err = broker.New(opts); err != nil {
		return nil, err
	}
	b.inProcess = sync.OnceValues(b.listenInProcess)
	b.running, b.stop = context.WithCancelCause(context.Background())
	b.accept = b.engine.Use(b.driver, access)
	b.admin.config = admin.Config{
		Limits: opts.Limits, Started: time.Now(), DataDir: config.DataDir, Logger: opts.Logger, MaxConnections: files.admin, Plugins: config.Plugins,
		Version: config.Version, ClientFiles: files.connections,
	}
	return b, nil
}

func (c *Config) options(files descriptorLimits) (opts broker.Options, access broker.Access, err error) {
	limits := DefaultLimits()
	if c.Limits != nil {
		limits = *c.Limits
	}
	if err := limits.Check(); err != nil {
		return opts, access, err
	}
	if c.DataDir == "" {
		return opts, access, errors.New("no data folder is named")
	}
	most := math.MaxInt
	if _, inMemory := c.Driver.(*memory.Driver); !inMemory {
		access.MaxSockets, most = files.sockets, files.connections
	}
	if limits.MaxConnections == 0 || limits.MaxConnections > most {
		limits.MaxConnections = most
	}
	opts = broker.Options{
		Store:  store.Options{Dir: c.DataDir, MaxFiles: files.store, Linger: commitLinger},
		Logger: c.Logger, Clock: broker.SystemClock{}, Limits: broker.Limits(limits), Hooks: c.Plugins,
		SysInterval: max(c.SysInterval, 0), Version: c.Version,
		Policy: broker.Policy{AllowAnonymous: c.AllowAnonymous, ReplaceForeignSessions: c.ReplaceForeignSessions, HideDenials: c.HideDenials},
	}
	if opts.Logger == nil {
		opts.Logger = slog.Default()
	}
	if c.Cluster != nil {
		err = c.Cluster.Apply(&opts)
	}
	return opts, access, err
}

// Failed returns a channel that is closed if the store fails, or if the node cannot be part of its cluster. The
// broker then acknowledges nothing that it would have to store. Call Close, which returns the cause.
func (b *Broker) Failed() <-chan struct{} { return b.engine.Failed() }

// Ready returns nil if the broker is fully working, and otherwise the reason why it refuses some or all work.
func (b *Broker) Ready() error { return b.engine.Ready() }

// Close stops listening, tells MQTT 5 clients that the broker is shutting down, and commits all pending changes.
// Wills are kept for the next start. Later calls return the same result.
func (b *Broker) Close() error {
	b.admin.close()
	b.stop(ErrClosed)
	b.closeOnce.Do(func() {
		b.mu.Lock()
		b.closed = true
		b.mu.Unlock() // later calls return ErrClosed at once, and do not wait for the shutdown
		var errs []error
		for _, ln := range b.listeners {
			errs = append(errs, ln.Close())
		}
		b.closeErr = errors.Join(append(errs, b.engine.Close())...)
	})
	return b.closeErr
}

// whileOpen calls f, and keeps the broker from closing meanwhile. It returns ErrClosed if the broker is closed already.
func (b *Broker) whileOpen(f func() error) error {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if b.closed {
		return ErrClosed
	}
	return f()
}

// untilClosed is whileOpen for a call that may wait long. Its context also ends when the broker begins to close.
func (b *Broker) untilClosed(ctx context.Context, f func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(b.running, cancel)()
	err := b.whileOpen(func() error { return f(ctx) })
	if err != nil && b.running.Err() != nil {
		return ErrClosed
	}
	return err
}

// Stats is a snapshot of a broker's counts.
type Stats struct {
	// Sessions includes offline sessions.
	Connections, Sessions, Subscriptions, Retained int64
	// Received and Sent count PUBLISH packets since the start.
	Received, Sent int64
	// BufferedBytes is the part of Limits.OutputBudget that is in use.
	BufferedBytes int64
	// Incidents counts refusals, drops and forced disconnections since the start, under the
	// names that the log gives them.
	Incidents map[string]int64
}

// Stats returns the current counts.
func (b *Broker) Stats() Stats {
	c := b.engine.Stats()
	return Stats{
		c.Connections, c.Sessions, c.Subscriptions, c.Retained, c.MessagesReceived, c.MessagesSent,
		c.BufferedBytes, c.Incidents,
	}
}

// commitLinger is how much later an acknowledgement may leave under a steady load, so that its fsync covers more messages.
const commitLinger = 2 * time.Millisecond
