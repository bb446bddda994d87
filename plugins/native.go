package plugins

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/sdk/go/hook"
)

// NativeOptions says how Go hooks are run. The zero value is safe for any hook.
type NativeOptions struct {
	// Inline lists the hooks that run on the event loops, which is much faster. These hooks must
	// not block, and must neither keep nor modify the strings and slices that they are given. All
	// other hooks run on goroutines, and get copies.
	Inline hook.Kind
	// Concurrency limits the number of those goroutines. The default is four for each core.
	Concurrency int
	// Timeout limits each call on a goroutine, including the time that it waits for a free
	// goroutine. The default is 5 s.
	Timeout time.Duration
	// Close, if not nil, is called when the plugin is closed.
	Close func() error
}

// Native returns a plugin that runs Go hooks in this process.
func Native(hooks hook.Hooks, options NativeOptions) Plugin {
	options.Timeout = cmp.Or(options.Timeout, 5*time.Second)
	ctx, interrupt := context.WithCancel(context.Background())
	return &native{
		hooks: hooks, NativeOptions: options, ctx: ctx, interrupt: interrupt,
		slots: make(chan struct{}, cmp.Or(options.Concurrency, 4*cores.Count())),
	}
}

type native struct {
	NativeOptions
	hooks hook.Hooks
	slots chan struct{}
	// ctx is the parent context for the hooks that are not inline. Interrupt cancels it.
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
		if n.Try(c) || n.run(c) {
			continue
		}
		err := fmt.Errorf("%w: no answer within %v", ErrUnavailable, n.Timeout)
		if n.ctx.Err() != nil {
			err = errClosed
		}
		for _, late := range calls[i:] { // fail the rest too, or the batch could take one timeout for each call
			late.Err = err
		}
		return
	}
}

// run calls the hook on a goroutine, and reports false if the call timed out or was interrupted. A
// hook that has timed out keeps its slot until it returns.
func (n *native) run(c *Call) bool {
	if n.ctx.Err() != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(c.Kind.Context(n.ctx), n.Timeout)
	defer cancel()
	select {
	case n.slots <- struct{}{}:
	case <-ctx.Done():
		return false
	}
	var (
		own     = isolated(&c.Call)
		verdict hook.Verdict
		err     error
		done    = make(chan struct{})
	)
	go func() {
		defer func() { <-n.slots }()
		verdict, err = n.hooks.Invoke(ctx, own)
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
		return false
	}
	c.Verdict, c.Err, c.Access.QoS, c.Message = verdict, err, own.Access.QoS, own.Message
	if c.Kind == hook.Authenticate {
		*c.Client, *c.Login = *own.Client, *own.Login
	}
	return err == nil || ctx.Err() == nil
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
