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

// Chain is the plugins of one broker, in order. They can be replaced while it runs.
//
// A program needs [NewChain], [Chain.Host], [Chain.Set] and [Chain.Close]. The other methods are
// the broker's side.
type Chain struct {
	current atomic.Pointer[lineup]
	broker  atomic.Pointer[Broker]
	log     *asynclog.Log
	started time.Time

	batches atomic.Int64
	events  *queue[*hook.Call]
	outbox  *queue[*letter]
	stop    context.CancelFunc
	running sync.WaitGroup

	// swap keeps a lineup from gaining a user once it is replaced.
	swap sync.RWMutex

	mu               sync.Mutex // serializes Set, and guards the rest
	tenures          map[string]*tenure
	exposed, stopped bool
}

// Link is a plugin's place in a chain.
type Link struct {
	// Name stands in the log, and ties the plugin to the state of its [Host].
	Name   string
	Plugin Plugin
	// PassOnError lets a message go on unchanged if the plugin's transform fails.
	PassOnError bool
}

// Broker is what a chain needs of the broker that it serves.
type Broker interface {
	// Vet reports whether a well-formed message is within the broker's limits.
	Vet(*hook.Message) error
	// Publish routes a plugin's own message.
	Publish(context.Context, *hook.Message) error
}

// NewChain returns an empty chain. logger is nil for slog.Default.
func NewChain(logger *slog.Logger) *Chain {
	if logger == nil {
		logger = slog.Default()
	}
	ctx, stop := context.WithCancel(context.Background())
	ch := &Chain{
		log: asynclog.Start(logger, time.Now), started: time.Now(), stop: stop, tenures: map[string]*tenure{},
		events: newQueue[*hook.Call](1 << 16), outbox: newQueue[*letter](1 << 14),
	}
	ch.current.Store(new(lineup))
	ch.running.Go(func() { ch.dispatch(ctx) })
	return ch
}

// ErrUnguarded is why Set refuses to leave a listener that other machines can reach without an authenticator.
var ErrUnguarded = errors.New("other machines can connect, and no plugin would authenticate them")

// Set replaces the chain's plugins in one step: each call is answered by all the old ones or all
// the new. It then closes those that are no longer in the chain, once their calls have ended.
// After an error nothing has changed, and the new plugins are still the caller's to close.
func (ch *Chain) Set(links ...Link) error {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	next, err := ch.newLineup(links)
	switch {
	case err != nil:
		return err
	case ch.stopped:
		return errors.New("the chain is closed")
	case ch.exposed && next.hooks&hook.Authenticate == 0:
		return ErrUnguarded
	}
	ch.replace(next)
	return nil
}

func (ch *Chain) replace(next *lineup) {
	ch.swap.Lock()
	old := ch.current.Load()
	next.generation = old.generation + 1
	ch.current.Store(next)
	ch.swap.Unlock()

	old.users.Wait()
	for _, l := range old.links {
		if slices.ContainsFunc(next.links, func(n *link) bool { return n.Plugin == l.Plugin }) {
			continue
		}
		if err := l.Plugin.Close(); err != nil {
			l.tenure.complain("plugin did not close cleanly", err)
		}
	}
	maps.DeleteFunc(ch.tenures, func(name string, _ *tenure) bool { return next.find(name) == nil })
}

// acquire returns the lineup, whose plugins stay open until users.Done.
func (ch *Chain) acquire() *lineup {
	ch.swap.RLock()
	defer ch.swap.RUnlock()
	l := ch.current.Load()
	l.users.Add(1)
	return l
}

// Close delivers the events that are left, for up to 3 s, but no more to a plugin that stalls for a
// second. It then fails the calls that still wait, and closes the plugins. Close the broker first.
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
	ch.replace(&lineup{closed: true, hooks: ch.current.Load().hooks &^ hook.Events})
	ch.log.Stop()
}

// Attach starts to serve a broker, until detach returns. A chain serves one at a time.
func (ch *Chain) Attach(b Broker) (detach func(), err error) {
	if !ch.broker.CompareAndSwap(nil, &b) {
		return nil, errors.New("the plugin chain serves another broker")
	}
	ctx, cancel := context.WithCancel(context.Background())
	var posting sync.WaitGroup
	posting.Go(func() { ch.post(ctx, b) })
	return func() {
		cancel()
		posting.Wait()
		ch.broker.Store(nil)
	}, nil
}

// Guard reports whether a plugin authenticates. If so, Set makes sure from then on that one does.
func (ch *Chain) Guard() bool {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	ch.exposed = ch.Has(hook.Authenticate)
	return ch.exposed
}

// Has reports whether any plugin has any of the hooks. A nil chain has none.
func (ch *Chain) Has(kinds hook.Kind) bool { return ch != nil && ch.current.Load().hooks&kinds != 0 }

// Generation changes with every Set.
func (ch *Chain) Generation() uint64 { return ch.current.Load().generation }
