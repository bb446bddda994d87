package broker

import (
	"context"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/wheel"
	"github.com/weirmq/weir/internal/hookslots"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// asyncWait is something that a paused connection waits for and another goroutine completes: hook calls that could not
// be answered on the event loop, a commit of the journal (see routeAfterCommit), the lookup of a retained topic, or a turn
// (see continueInTurn).
//
// When the wait is done, the event loop runs then. If then is nil, the calls are for PUBLISH packets that are still in
// the input. Those packets are handled again, and each takes its answered call from the front of calls.
type asyncWait struct {
	calls []*plugins.Call
	// weight is the memory that the calls hold. It is computed before they are submitted, because the plugin chain owns
	// the calls until done is set.
	weight int
	then   func()
	done   atomic.Bool
	// kind is the hook of the first call, and cancel ends the calls' context ctx. All three are zero if there are no calls.
	kind   hook.Kind
	ctx    context.Context
	cancel context.CancelFunc
	// giveUp is set for a login; see hookslots.WithGiveUp.
	giveUp func()
	// Timer cancels the calls; see cancelUnneededCalls.
	wheel.Timer
}

// maxBatchCalls is the most hook calls that a connection submits at once.
const maxBatchCalls = 256

// maxBatchWeight bounds the memory of a batch of calls: the call that reaches it is the last. The size of the input is
// no bound, since topic aliases can make calls far larger than their packets.
const maxBatchWeight = 1 << 20

// hooked reports whether any hook of the given kinds applies to the connection.
func (c *conn) hooked(kinds hook.Kind) bool { return c.w.b.hooks.Has(kinds) && !c.w.embedded }

// callHooks makes a call, and runs then on the event loop when the call is answered, which may be at once. The call
// must not point into the input or into scratch space, since it may outlive both.
func (c *conn) callHooks(call *plugins.Call, then func()) {
	if c.w.b.hooks.Try(call) {
		then()
	} else {
		c.submitCalls([]*plugins.Call{call}, then)
	}
}

// submitCalls passes calls to the hooks on another goroutine, and pauses the connection until they are answered. See
// asyncWait for then.
func (c *conn) submitCalls(calls []*plugins.Call, then func()) {
	wait, nc := &asyncWait{calls: calls, weight: hookcall.TotalWeight(calls), then: then}, c.nc
	wait.kind = calls[0].Kind
	wait.ctx, wait.cancel = context.WithCancel(context.Background())
	if wait.kind == hook.Authenticate {
		wait.ctx, wait.giveUp = hookslots.WithGiveUp(wait.ctx)
	}
	c.wait = wait
	if then == nil { // the messages of a client that has left are still published
		c.pause()
	} else {
		c.pauseUntilAnswerOrEOF()
	}
	c.w.b.hooks.SubmitContext(wait.ctx, calls, func() {
		wait.done.Store(true)
		nc.Wake()
	})
}

// suspend pauses the connection in the middle of a packet. The event loop runs then once the returned wait is done.
func (c *conn) suspend(then func()) *asyncWait {
	answered := c.wait // it may have the hooks' verdicts on the packets that follow
	c.wait = &asyncWait{then: func() {
		c.wait = answered
		then()
	}}
	c.pause()
	return c.wait
}

// pollWait reports whether the connection is still waiting for c.wait. If the wait is done, pollWait runs its then
// function, which may start another wait.
func (c *conn) pollWait() bool {
	for wait := c.wait; wait != nil; wait = c.wait {
		if !wait.done.Load() || c.awaitsTurn {
			return true
		}
		if wait.then == nil {
			break
		}
		c.wait = nil
		if wait.ctx != nil && wait.ctx.Err() != nil {
			c.onCallsCancelled()
			continue
		}
		wait.then()
		c.acknowledgeEarly()
	}
	return false
}

// profile returns the description of the client that hooks are given. The caller must not hold c.mu.
func (c *conn) profile() *hook.Client {
	if profile := c.client.hookProfile.Load(); profile != nil {
		return profile
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.client.profile()
}

// profile returns the description of the client that hooks are given. It is built at the first use, so a client costs
// no memory for it unless a hook is called. It needs the client's mutex.
func (cl *client) profile() *hook.Client {
	profile := cl.hookProfile.Load()
	if profile == nil {
		if cl.conn != nil {
			profile = cl.conn.newProfile(cl.id, cl.username)
		} else {
			profile = &hook.Client{ID: cl.id, Username: cl.username}
		}
		cl.hookProfile.Store(profile)
	}
	return profile
}

func (c *conn) newProfile(id, username string) *hook.Client {
	return &hook.Client{
		ID: id, Username: username, Address: c.nc.RemoteAddr().String(), Listener: c.listener.Name, Version: uint8(c.link.Version),
	}
}

// whileStoreOpen runs f, and keeps the store open meanwhile. If the store is closed already, f is not run. It is for
// acting on a plugin's answer, which may arrive during or after Close.
func (b *Broker) whileStoreOpen(f func()) {
	b.storeMu.RLock()
	defer b.storeMu.RUnlock()
	if !b.storeClosed {
		f()
	}
}
