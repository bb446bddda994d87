package wasm

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

const (
	// maxInlineFrame is the largest frame that is answered on an event loop.
	maxInlineFrame = 32 << 10
	// inlinePatience bounds a call on an event loop, however much fuel it has left.
	inlinePatience = time.Second
	// After a trap or a slow call, a hook is kept off the event loops for exileTime, and for
	// exileFactor times as long as the call ran. So it takes at most a hundredth of their time.
	exileTime   = 3 * time.Second
	exileFactor = 100
	// turnTime is how long a batch keeps an instance before it queues again.
	turnTime = 2 * time.Millisecond
	// retryTime is the pause after an instance has failed to start.
	retryTime = time.Second
	// maxGrowth bounds what the answers of a batch add to its messages, which are all held until it ends.
	maxGrowth = 256 << 20
)

// plugin implements [plugins.Plugin].
type plugin struct {
	Options
	host     *plugins.Host
	code     *code
	manifest plugins.Manifest
	pool     *pool

	// exiled holds, for each hook, when it may return to the event loops, or nil.
	exiled  [len(hookExports)]atomic.Pointer[time.Time]
	failure atomic.Pointer[startFailure]
	closed  atomic.Bool
	closing sync.Once
	// life ends at Interrupt.
	life      context.Context
	interrupt context.CancelCauseFunc
}

type startFailure struct {
	err  error
	when time.Time
}

// start makes the first instance, whose declarations stand for all.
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
	exiled := &p.exiled[hookIndex(c.Kind)]
	if until := exiled.Load(); until != nil && (time.Until(*until) > 0 || !exiled.CompareAndSwap(until, nil)) {
		return false
	}
	var f frame
	if f.gather(c); f.size() > maxInlineFrame {
		return false
	}
	s := p.pool.take(ready, c.Slot)
	if s == nil {
		p.pool.short.Store(true)
		return false
	}
	if p.ask(s, c, &f, inlinePatience) {
		p.pool.release(s)
	} else {
		go p.discard(s) // unmapping a full memory takes milliseconds
	}
	return true
}

// Run answers calls in turns. In one turn, a batch would keep other clients from the instance, and
// with a turn for each call, a quick batch would wait behind the slow ones hundreds of times.
// The client chooses how long a batch is, so the time limit starts anew after a turn without a trap.
func (p *plugin) Run(calls []*plugins.Call) {
	room := maxGrowth
	for start := time.Now(); len(calls) > 0; {
		if room < 0 {
			giveUp(calls, fmt.Errorf("the plugin has enlarged the messages before this one by more than %s", size(maxGrowth)))
			return
		}
		s, err := p.acquire(calls[0].Slot, p.Timeout-time.Since(start))
		if err != nil {
			giveUp(calls, err)
			return
		}
		n, sound := p.turn(s, calls, &room)
		if calls = calls[n:]; sound {
			start = time.Now()
		}
	}
}

func giveUp(calls []*plugins.Call, cause error) {
	err := fmt.Errorf("%w: %w", plugins.ErrUnavailable, cause)
	for _, c := range calls {
		c.Err = err
	}
}

// turn answers the first calls, releases the slot, and returns how many it has answered.
func (p *plugin) turn(s *slot, calls []*plugins.Call, room *int) (n int, sound bool) {
	for start := time.Now(); n == 0 || n < len(calls) && *room >= 0 && time.Since(start) < turnTime; n++ {
		m := &calls[n].Message
		s.instance.owned = 0
		before := messageSize(m)
		sound := p.run(s, calls[n])
		if *room -= max(messageSize(m), s.instance.owned, before) - before; !sound {
			p.discard(s)
			return n + 1, false
		}
	}
	p.pool.release(s)
	return n, true
}

// messageSize is about what a message takes in memory.
func messageSize(m *hook.Message) int {
	p := &m.Properties
	n := len(m.Topic) + len(m.Payload) + len(p.ContentType) + len(p.ResponseTopic) + len(p.CorrelationData)
	for _, pair := range p.User {
		n += 32 + len(pair.Name) + len(pair.Value)
	}
	return n
}

// run is like ask, for a call that Try has not vetted.
func (p *plugin) run(s *slot, c *plugins.Call) (sound bool) {
	if c.Kind&p.manifest.Hooks == 0 {
		c.Err = fmt.Errorf("the plugin has no %v hook", c.Kind)
		return true
	}
	var f frame
	if f.gather(c); int64(f.size()) > p.Memory {
		c.Err = fmt.Errorf("%d bytes do not fit in the plugin's memory of %s; raise its memory limit", f.size(), size(p.Memory))
		return true
	}
	return p.ask(s, c, &f, max(p.Timeout, inlinePatience))
}

var errClosed = errors.New("the plugin is closed")

// acquire returns a slot with an instance in it.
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
	if p.life.Err() != nil {
		p.pool.release(s)
		return nil, errClosed
	}
	if s.instance != nil {
		return s, nil
	}
	err := p.fill(s)
	if err == nil {
		return s, nil
	}
	p.pool.release(s)
	if s = p.pool.take(ready, hint); s != nil {
		return s, nil
	}
	return nil, err
}

func (p *plugin) fill(s *slot) (err error) {
	if last := p.failure.Load(); last != nil && time.Since(last.when) < retryTime {
		return last.err
	}
	if s.instance, _, err = p.instantiate(p.life); err != nil {
		p.host.Report("plugin cannot start an instance", err)
		err = fmt.Errorf("a new instance did not start: %w", err)
		p.failure.Store(&startFailure{err, time.Now()})
	}
	return err
}

// ask has the slot's instance answer a call, and reports whether it can be used again.
func (p *plugin) ask(s *slot, c *plugins.Call, f *frame, patience time.Duration) (sound bool) {
	c.Slot = s.index
	sound = s.instance.answer(c, f, patience)
	if t := &s.instance.tank; !sound || t.slow() {
		p.exile(c.Kind, exileTime+exileFactor*min(t.elapsed, inlinePatience))
	}
	return sound
}

func (p *plugin) exile(kind hook.Kind, term time.Duration) {
	exiled, until := &p.exiled[hookIndex(kind)], time.Now().Add(term)
	if was := exiled.Load(); was == nil || was.Before(until) {
		exiled.Store(&until)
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

// Interrupt has the calls under way trap, and those that wait fail.
func (p *plugin) Interrupt() { p.interrupt(fmt.Errorf("%w: %w", plugins.ErrUnavailable, errClosed)) }

// Close takes every slot for good, which waits for the calls under way and shuts out later ones.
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
