package wasm

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/internal/hookslots"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

const (
	// maxInlineFrame is the largest frame that is answered on an event loop.
	maxInlineFrame = 32 << 10
	// loopTimeout limits the duration of a call on an event loop, however much fuel the call has
	// left. A call that takes longer is stopped, and made again from its start on a goroutine,
	// unless it has had an effect; see withEffect.
	loopTimeout = 40 * time.Millisecond
	// minTimeout is the least running time that a call is allowed before it fails.
	minTimeout = time.Second
	// After a trap or a slow call, a hook is kept off the event loops for offLoopTime plus
	// offLoopFactor times the duration of the call. So such a hook uses at most a hundredth of the loops' time.
	offLoopTime   = 3 * time.Second
	offLoopFactor = 100
	// timeSlice is how long a batch may use an instance before the batch has to queue again.
	timeSlice = 2 * time.Millisecond
	// retryDelay is how long the plugin waits before it tries again to start an instance.
	retryDelay = time.Second
	// maxGrowth limits the bytes that transforms may add to the messages of one batch, since all
	// the messages stay in memory until the batch ends.
	maxGrowth = 256 << 20
)

// plugin implements [plugins.Plugin].
type plugin struct {
	Options
	host     *plugins.Host
	code     *code
	manifest plugins.Manifest
	pool     *pool
	// turns decides which batch of Run asks the pool for an instance next. Try does not use it.
	turns       *hookslots.Slots
	loopTimeout time.Duration

	// offLoopUntil holds, for each hook, the time when it may run on the event loops again. nil means now.
	offLoopUntil [len(hookExports)]atomic.Pointer[time.Time]
	failure      atomic.Pointer[startFailure]
	closed       atomic.Bool
	closing      sync.Once
	// ctx is cancelled by Interrupt.
	ctx       context.Context
	interrupt context.CancelCauseFunc
}

type startFailure struct {
	err  error
	when time.Time
}

// start starts the first instance. Its manifest becomes the plugin's manifest.
func (p *plugin) start(ctx context.Context) (err error) {
	s := p.pool.take(vacant, 0)
	defer p.pool.release(s)
	if s.instance, p.manifest, err = p.instantiate(ctx); err != nil {
		return err
	}
	return p.manifest.Check()
}

func (p *plugin) Manifest() plugins.Manifest { return p.manifest }

func (p *plugin) Try(c *plugins.Call) bool {
	if c.Kind&p.manifest.Hooks&^hook.Events == 0 || p.closed.Load() {
		return false
	}
	offLoop := &p.offLoopUntil[hookIndex(c.Kind)]
	if until := offLoop.Load(); until != nil && (time.Until(*until) > 0 || !offLoop.CompareAndSwap(until, nil)) {
		return false
	}
	var f frame
	f.fill(c)
	if f.size() > maxInlineFrame {
		return false
	}
	s := p.pool.take(ready, c.Slot)
	if s == nil {
		p.pool.needInstance.Store(true)
		return false
	}
	var before changeable
	before.save(c)
	if p.call(s, c, &f, p.loopTimeout) {
		p.pool.release(s)
		return true
	}
	stopped := s.instance.account.timedOut() && !s.instance.hadEffect
	if stopped {
		before.restore(c)
	}
	go p.discard(s) // unmapping a full memory takes milliseconds
	return !stopped
}

// changeable holds the parts of a call that a guest can change. Shallow copies are enough, because
// a plugin replaces slices, and does not write to them.
type changeable struct {
	qos     uint8
	message hook.Message
	client  *hook.Client
	login   *hook.Login
}

func (was *changeable) save(c *plugins.Call) {
	was.qos = c.Access.QoS
	switch c.Kind {
	case hook.Transform:
		was.message = c.Message
	case hook.Authenticate:
		was.client, was.login = new(*c.Client), new(*c.Login)
	}
}

func (was *changeable) restore(c *plugins.Call) {
	c.Access.QoS, c.Err = was.qos, nil
	switch c.Kind {
	case hook.Transform:
		c.Message = was.message
	case hook.Authenticate:
		*c.Client, *c.Login = *was.client, *was.login
	}
}

// Run answers calls in time slices. If a batch kept its instance until it ended, it would block
// other clients. If it queued again for every call, a quick batch would wait behind slow batches
// hundreds of times. A client can cause a batch of any length, so the timeout restarts after each
// slice that has no trap. The wait for a turn does not count, since turns has a timeout of its own.
func (p *plugin) Run(calls []*plugins.Call) {
	room := maxGrowth
	for left := p.Timeout; len(calls) > 0; {
		if room < 0 {
			failUnavailable(calls, fmt.Errorf("the plugin has enlarged the messages before this one by more than %s", size(maxGrowth)))
			return
		}
		turn, err := p.turns.Acquire(calls[0].Context(), &calls[0].Call)
		if err != nil {
			failUnavailable(calls, err)
			return
		}
		start := time.Now()
		s, err := p.acquire(calls[0].Slot, left)
		if err != nil {
			turn.Release(false)
			failUnavailable(calls, err)
			return
		}
		n, reusable := p.runSlice(s, calls, &room)
		turn.Release(reusable)
		calls, left = calls[n:], left-time.Since(start)
		if reusable {
			left = p.Timeout
		}
	}
}

func failUnavailable(calls []*plugins.Call, cause error) {
	err := fmt.Errorf("%w: %w", plugins.ErrUnavailable, cause)
	for _, c := range calls {
		c.Err = err
	}
}

// runSlice answers calls for one time slice, releases the slot, and returns how many calls it answered.
func (p *plugin) runSlice(s *slot, calls []*plugins.Call, room *int) (n int, reusable bool) {
	for start := time.Now(); n == 0 || n < len(calls) && *room >= 0 && time.Since(start) < timeSlice; n++ {
		m := &calls[n].Message
		s.instance.arenaBytes = 0
		before := messageSize(m)
		reusable := p.checkAndCall(s, calls[n])
		*room -= max(messageSize(m), s.instance.arenaBytes, before) - before
		if !reusable {
			p.discard(s)
			return n + 1, false
		}
	}
	p.pool.release(s)
	return n, true
}

// messageSize estimates the memory that a message takes, in bytes.
func messageSize(m *hook.Message) int {
	p := &m.Properties
	n := len(m.Topic) + len(m.Payload) + len(p.ContentType) + len(p.ResponseTopic) + len(p.CorrelationData)
	for _, pair := range p.User {
		n += 32 + len(pair.Name) + len(pair.Value)
	}
	return n
}

// checkAndCall is like call, but first makes the checks that Try would have made.
func (p *plugin) checkAndCall(s *slot, c *plugins.Call) (reusable bool) {
	if c.Kind&p.manifest.Hooks == 0 {
		c.Err = fmt.Errorf("the plugin has no %v hook", c.Kind)
		return true
	}
	var f frame
	f.fill(c)
	if int64(f.size()) > p.Memory {
		c.Err = fmt.Errorf("%d bytes do not fit in the plugin's memory of %s; raise its memory limit", f.size(), size(p.Memory))
		return true
	}
	return p.call(s, c, &f, max(p.Timeout, minTimeout))
}

var errClosed = errors.New("the plugin is closed")

// acquire waits for a slot, and starts an instance in it if it has none.
func (p *plugin) acquire(hint int, left time.Duration) (*slot, error) {
	if p.closed.Load() {
		return nil, errClosed
	}
	var s *slot
	if left > 0 {
		s = p.pool.wait(hint, left)
	}
	if s == nil {
		return nil, fmt.Errorf("the call's turn did not come within %v", p.Timeout)
	}
	if p.ctx.Err() != nil {
		p.pool.release(s)
		return nil, errClosed
	}
	if s.instance != nil {
		return s, nil
	}
	err := p.startInstance(s)
	if err == nil {
		return s, nil
	}
	p.pool.release(s)
	if s = p.pool.take(ready, hint); s != nil {
		return s, nil
	}
	return nil, err
}

func (p *plugin) startInstance(s *slot) (err error) {
	if last := p.failure.Load(); last != nil && time.Since(last.when) < retryDelay {
		return last.err
	}
	if s.instance, _, err = p.instantiate(p.ctx); err != nil {
		p.host.Report("plugin cannot start an instance", err)
		err = fmt.Errorf("a new instance did not start: %w", err)
		p.failure.Store(&startFailure{err, time.Now()})
	}
	return err
}

// call runs a hook on the slot's instance, and reports whether the instance can be used again.
func (p *plugin) call(s *slot, c *plugins.Call, f *frame, timeout time.Duration) (reusable bool) {
	c.Slot = s.index
	reusable = s.instance.answer(c, f, timeout)
	if t := &s.instance.account; !reusable || t.slow() {
		p.keepOffLoop(c.Kind, offLoopTime+offLoopFactor*min(t.elapsed, minTimeout))
	}
	return reusable
}

func (p *plugin) keepOffLoop(kind hook.Kind, duration time.Duration) {
	offLoop, until := &p.offLoopUntil[hookIndex(kind)], time.Now().Add(duration)
	if was := offLoop.Load(); was == nil || was.Before(until) {
		offLoop.Store(&until)
	}
}

// discard frees an instance that has trapped, and releases its slot.
func (p *plugin) discard(s *slot) {
	if err := s.instance.close(); err != nil {
		p.host.Report("plugin's instance did not close cleanly", err)
	}
	s.instance = nil
	p.pool.release(s)
}

// Interrupt makes the running calls trap, and the waiting calls fail.
func (p *plugin) Interrupt() { p.interrupt(fmt.Errorf("%w: %w", plugins.ErrUnavailable, errClosed)) }

// Close takes every slot and never releases it. That waits for the running calls, and prevents new calls.
func (p *plugin) Close() (err error) {
	p.closing.Do(func() {
		p.closed.Store(true)
		for range p.pool.slots {
			if s := p.pool.wait(0, math.MaxInt64); s.instance != nil {
				err = errors.Join(err, s.instance.close())
				s.instance = nil
			}
		}
		err = errors.Join(err, p.code.close())
	})
	return err
}
