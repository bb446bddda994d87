package broker

import (
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// asyncWait is calls to hooks that could not answer on the loop, or a wait for the journal. The connection is
// parked until the end of that. Then either a continuation runs, or the packets are handled anew and take their answers.
type asyncWait struct {
	calls []*plugins.Call
	// weight is taken beforehand, since the calls are the chain's until done.
	weight int
	then   func()
	done   atomic.Bool
}

// maxBatchCalls is how many calls of one connection are made together.
const maxBatchCalls = 256

// maxBatchWeight bounds the memory of those calls but the last. Topic aliases can make them far larger than their packets.
const maxBatchWeight = 1 << 20

// hooked reports whether the connection is subject to any of the hooks.
func (c *conn) hooked(kinds hook.Kind) bool { return c.w.b.hooks.Has(kinds) && !c.w.embedded }

// callHooks makes a call that borrows nothing, and runs then on the loop when it is answered.
func (c *conn) callHooks(call *plugins.Call, then func()) {
	if c.w.b.hooks.Try(call) {
		then()
	} else {
		c.submitCalls([]*plugins.Call{call}, then)
	}
}

func (c *conn) submitCalls(calls []*plugins.Call, then func()) {
	r, nc := &asyncWait{calls: calls, weight: hookcall.TotalWeight(calls), then: then}, c.nc
	c.wait = r
	c.pause()
	c.w.b.hooks.Submit(calls, func() {
		r.done.Store(true)
		nc.Wake()
	})
}

// pollWait runs the continuation of a review that is done, and reports whether one is still under way.
func (c *conn) pollWait() bool {
	for r := c.wait; r != nil; r = c.wait {
		if !r.done.Load() {
			return true
		}
		if r.then == nil {
			break
		}
		c.wait = nil
		r.then()
	}
	return false
}

// profile returns the client as hooks see it. The caller does not hold mu.
func (c *conn) profile() *hook.Client {
	if who := c.client.hookProfile.Load(); who != nil {
		return who
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.client.profile()
}

// profile needs the client's mutex. Nothing is built for a client that no hook is asked about.
func (cl *client) profile() *hook.Client {
	who := cl.hookProfile.Load()
	if who == nil {
		if cl.conn != nil {
			who = cl.conn.newProfile(cl.id, cl.username)
		} else {
			who = &hook.Client{ID: cl.id, Username: cl.username}
		}
		cl.hookProfile.Store(who)
	}
	return who
}

func (c *conn) newProfile(id, username string) *hook.Client {
	return &hook.Client{ID: id, Username: username, Address: c.nc.RemoteAddr().String(), Listener: c.listener.Name, Version: uint8(c.link.Version)}
}

// whileStoreOpen runs f, for a plugin's late answer, unless the store is closed by now.
func (b *Broker) whileStoreOpen(f func()) {
	b.storeMu.RLock()
	defer b.storeMu.RUnlock()
	if !b.storeClosed {
		f()
	}
}
