package plugins

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/internal/hookslots"
	"github.com/weirmq/weir/sdk/go/hook"
)

// NativeOptions says how Go hooks are run. The zero value is safe for any hook.
type NativeOptions struct {
	// Inline lists the hooks that run on the event loops, which is much faster. These hooks must
	// not block, and must neither keep nor modify the strings and slices that they are given. All
	// other hooks run on goroutines, and get copies.
	Inline hook.Kind
	// Concurrency limits the number of those goroutines. The default is four for each core. Clients
	// get the goroutines in turn. From a limit of four, the last is kept for clients that have no call
	// running. If there are other hooks on goroutines, logins may use three quarters of the limit.
	Concurrency int
	// Timeout limits each call on a goroutine. A call that waits for a free goroutine fails only if
	// no other call is answered for that long. The default is 5 s. A hook's context also ends when
	// its answer is no longer needed, as when the client has left.
	Timeout time.Duration
	// Close, if not nil, is called when the plugin is closed.
	Close func() error
}

// Native returns a plugin that runs Go hooks in this process.
func Native(hooks hook.Hooks, options NativeOptions) Plugin {
	options.Timeout = cmp.Or(options.Timeout, 5*time.Second)
	ctx, interrupt := context.WithCancel(context.Background())
	concurrency := cmp.Or(options.Concurrency, 4*cores.Count())
	return &native{
		hooks: hooks, NativeOptions: options, ctx: ctx, interrupt: interrupt,
		slots: hookslots.New(concurrency, hooks.Kinds()&^options.Inline, options.Timeout, ctx.Done()),
	}
}

type native struct {
	NativeOptions
	hooks hook.Hooks
	slots *hookslots.Slots
	// ctx is cancelled by Interrupt, which ends the contexts of the hooks that are not inline.
	ctx       context.Context
	interrupt context.CancelFunc
	// inline makes Close wait for the calls of Try that are running. It is used only if
	// NativeOptions.Close is set.
	inline sync.RWMutex
	closed bool
}

var mutedContext = hook.AuthorizeReceive.Context(context.Background())

func (n *native) Manifest() Manifest {
	return Manifest{Hooks: n.hooks.Kinds(), Stable: n.hooks.Stable, Filters: n.hooks.Filters, Methods: n.hooks.Methods}
}

func (n *native) Try(c *Call) bool {
	if n.Inline&c.Kind == 0 {
		return false
	}
	if n.NativeOptions.Close != nil {
		n.inline.RLock()
		defer n.inline.RUnlock()
		if n.closed {
			return false
		}
	}
	ctx := mutedContext
	if c.Kind.MayPublish() {
		ctx = context.Background()
	}
	c.Verdict, c.Err = n.hooks.Invoke(ctx, &c.Call)
	return true
}

func (n *native) Run(calls []*Call) {
	for i, c := range calls {
		if n.Try(c) {
			continue
		}
		err := n.run(c)
		switch {
		case err == nil:
			continue
		case n.ctx.Err() != nil:
			err = errClosed
		case errors.Is(err, context.DeadlineExceeded), errors.Is(err, hookslots.ErrStalled):
			err = fmt.Errorf("%w: no answer within %v", ErrUnavailable, n.Timeout)
		default:
			err = fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
		for _, late := range calls[i:] { // fail the rest too, or the batch could take one timeout for each call
			late.Err = err
		}
		return
	}
}

// run calls the hook on a goroutine. It returns an error if the call got no slot, timed out or was
// cancelled. A hook keeps its slot until it returns, even if run has returned before.
func (n *native) run(c *Call) error {
	if err := n.ctx.Err(); err != nil {
		return err
	}
	slot, err := n.slots.Acquire(c.Context(), &c.Call)
	if err != nil {
		return err
	}
	deadline := time.Now().Add(n.Timeout)
	ctx, cancel := context.WithDeadline(c.Kind.Context(c.Context()), deadline)
	defer cancel()
	defer context.AfterFunc(n.ctx, cancel)()
	var (
		own     = isolated(&c.Call)
		verdict hook.Verdict
		done    = make(chan struct{})
	)
	go func() {
		verdict, err = n.hooks.Invoke(ctx, own)
		slot.Release(time.Now().Before(deadline) && (err == nil || ctx.Err() == nil))
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
		return ctx.Err()
	}
	c.Verdict, c.Err, c.Access.QoS, c.Message = verdict, err, own.Access.QoS, own.Message
	if c.Kind == hook.Authenticate {
		*c.Client, *c.Login = *own.Client, *own.Login
	}
	if err != nil {
		return ctx.Err()
	}
	return nil
}

func (n *native) Interrupt() { n.interrupt() }

func (n *native) Close() error {
	if n.NativeOptions.Close == nil {
		return nil
	}
	n.inline.Lock()
	n.closed = true
	n.inline.Unlock()
	return n.NativeOptions.Close()
}
