package plugins

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/internal/asynclog"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Chain holds the plugins of one broker, in order. The plugins can be replaced while the broker runs.
//
// A program needs [NewChain], [Chain.Host], [Chain.Set] and [Chain.Close]. The other methods are
// for the broker to call.
type Chain struct {
	current atomic.Pointer[chainSnapshot]
	broker  atomic.Pointer[Broker]
	log     *asynclog.Log
	started time.Time

	batches, logins atomic.Int64 // see maxBatches

	events    *queue[*hook.Call]
	publishes *queue[*queuedPublish]
	stop      context.CancelFunc
	running   sync.WaitGroup

	// swap ensures that a snapshot gains no new user after it has been replaced.
	swap sync.RWMutex

	mu                          sync.Mutex // serializes Set, and guards the fields below
	states                      map[string]*pluginState
	needsAuthenticator, stopped bool
}

// Link is a plugin's place in a chain.
type Link struct {
	// Name identifies the plugin in the log, and connects the plugin with the state of its [Host].
	Name   string
	Plugin Plugin
	// PassOnError lets a message continue unchanged if the plugin's transform fails.
	PassOnError bool
}

// Broker is the part of a broker that a chain calls.
type Broker interface {
	// Vet returns an error if a well-formed message exceeds the broker's limits.
	Vet(*hook.Message) error
	// Publish routes a message that a plugin has published.
	Publish(context.Context, *hook.Message) error
}

// NewChain returns an empty chain. If logger is nil, the chain logs to slog.Default.
func NewChain(logger *slog.Logger) *Chain {
	if logger == nil {
		logger = slog.Default()
	}
	ctx, stop := context.WithCancel(context.Background())
	ch := &Chain{
		log: asynclog.Start(logger, time.Now), started: time.Now(), stop: stop, states: map[string]*pluginState{},
		events: newQueue[*hook.Call](1 << 16), publishes: newQueue[*queuedPublish](1 << 14),
	}
	ch.current.Store(emptySnapshot())
	ch.running.Go(func() { ch.dispatchEvents(ctx) })
	return ch
}

// ErrUnguarded is returned by Set if the new plugins include no authenticator while other machines
// can reach a listener.
var ErrUnguarded = errors.New("other machines can connect, and no plugin would authenticate them")

// Set replaces the chain's plugins atomically: each call is answered either by the old plugins or
// by the new ones, never by a mix. Set then waits for the calls in the old plugins to end, and
// closes the plugins that are no longer in the chain. A call that still waits for its turn in the old
// plugins after 5 s starts again with the new ones. If Set returns an error, nothing has changed,
// and the caller must close the new plugins.
func (ch *Chain) Set(links ...Link) error {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	next, err := ch.newSnapshot(links)
	switch {
	case err != nil:
		return err
	case ch.stopped:
		return errors.New("the chain is closed")
	case ch.needsAuthenticator && next.hooks&hook.Authenticate == 0:
		return ErrUnguarded
	}
	ch.replace(next)
	return nil
}

func (ch *Chain) replace(next *chainSnapshot) {
	ch.swap.Lock()
	old := ch.current.Load()
	next.generation = old.generation + 1
	ch.current.Store(next)
	ch.swap.Unlock()

	retired := old.retired // a stopped timer may keep its function for a while, and must not keep the old plugins
	timer := time.AfterFunc(retireDelay, func() { close(retired) })
	old.users.Wait()
	timer.Stop()
	for _, l := range old.links {
		if slices.ContainsFunc(next.links, func(n *link) bool { return n.Plugin == l.Plugin }) {
			continue
		}
		if err := l.Plugin.Close(); err != nil {
			l.state.warn("plugin did not close cleanly", err)
		}
	}
	maps.DeleteFunc(ch.states, func(name string, _ *pluginState) bool { return next.find(name) == nil })
}

// acquire returns the current snapshot. Its plugins stay open until the caller calls users.Done.
func (ch *Chain) acquire() *chainSnapshot {
	ch.swap.RLock()
	defer ch.swap.RUnlock()
	l := ch.current.Load()
	l.users.Add(1)
	return l
}

// Close delivers the remaining events for up to 3 s, and interrupts a plugin that takes more than a
// second over a batch of them. Close then fails the calls that are still waiting, and closes the
// plugins. Close the broker first.
func (ch *Chain) Close() {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	if ch.stopped {
		return
	}
	ch.stopped = true
	ch.stop()
	ch.running.Wait()
	for _, l := range ch.current.Load().links {
		l.interrupt()
	}
	last := emptySnapshot()
	last.closed, last.hooks = true, ch.current.Load().hooks&^hook.Events
	ch.replace(last)
	ch.log.Stop()
}

// Attach connects the chain to a broker, until detach is called. A chain serves one broker at a time.
func (ch *Chain) Attach(b Broker) (detach func(), err error) {
	if !ch.broker.CompareAndSwap(nil, &b) {
		return nil, errors.New("the plugin chain serves another broker")
	}
	ctx, cancel := context.WithCancel(context.Background())
	var publishing sync.WaitGroup
	publishing.Go(func() { ch.publishQueued(ctx, b) })
	return func() {
		cancel()
		publishing.Wait()
		ch.broker.Store(nil)
	}, nil
}

// Guard reports whether the chain has an authenticator. If it has, every later Set must include an
// authenticator too, or fails with [ErrUnguarded].
func (ch *Chain) Guard() bool {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	ch.needsAuthenticator = ch.Has(hook.Authenticate)
	return ch.needsAuthenticator
}

// Has reports whether any plugin has any of the hooks. A nil chain has none.
func (ch *Chain) Has(kinds hook.Kind) bool { return ch != nil && ch.current.Load().hooks&kinds != 0 }

// Stable reports whether every plugin that has one of the hooks has declared it stable; see [hook.Hooks].
func (ch *Chain) Stable(kinds hook.Kind) bool {
	return ch == nil || ch.current.Load().unstable&kinds == 0
}

// Generation changes with every Set.
func (ch *Chain) Generation() uint64 { return ch.current.Load().generation }
