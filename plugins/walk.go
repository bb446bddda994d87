package plugins

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/weirmq/weir/sdk/go/hook"
)

// progress is how far a call has come through a lineup's steps.
type progress struct {
	// generation names the lineup. A pointer would keep replaced plugins alive in every Call that awaits its next use.
	generation uint64
	asked      hook.Kind // 0 until the call has begun
	next, end  int
	// only names the plugin whose challenge is being answered.
	only string

	// What a step may have to undo, and what a start on another lineup must.
	qos, askedQoS    uint8
	before, original hook.Message
	application      *application
}

// Try asks the plugins in turn, and reports whether all could answer at once. If not, hand
// [Call.Keep] to Submit, which goes on from there.
//
// The call's Kind is one hook, or AuthorizePublish with Transform. Its final Verdict is a denial if
// Err is set. A call that ended in a challenge is used again for the client's answer, which then goes
// to the same plugin.
func (ch *Chain) Try(c *Call) bool {
	l := ch.current.Load()
	c.begin(l)
	for c.next < c.end {
		s := c.step(l)
		if s == nil {
			break
		}
		var answered bool
		if weight := s.meter.weight(c); weight == 0 {
			answered = s.Plugin.Try(c)
		} else {
			answered = ch.tryTimed(c, s, weight)
		}
		if !answered {
			return false
		}
		ch.settle(c, s)
	}
	return true
}

// maxBatches bounds the goroutines that wait for plugins.
const maxBatches = 1 << 16

// Submit answers calls, in order, and then calls done from another goroutine. Each call is new, or
// one for which Try has reported false.
func (ch *Chain) Submit(calls []*Call, done func()) {
	admitted := ch.batches.Add(1) <= maxBatches
	go func() {
		if admitted {
			ch.run(calls)
		} else {
			for _, c := range calls {
				c.fail(fmt.Errorf("%w: %d clients are waiting for plugins", ErrUnavailable, maxBatches))
			}
		}
		ch.batches.Add(-1)
		done()
	}()
}

// run takes the calls through one step at a time, so that a plugin gets them together.
func (ch *Chain) run(calls []*Call) {
	l := ch.acquire()
	defer l.users.Done()
	for _, c := range calls {
		if c.asked == 0 || c.generation != l.generation {
			c.rewind()
			c.begin(l)
		}
	}
	batch := make([]*Call, 0, len(calls))
	for i := range l.steps {
		s := &l.steps[i]
		for _, c := range calls {
			if c.next <= i && c.step(l) == s {
				batch = append(batch, c)
			}
		}
		if len(batch) > 0 {
			s.meter.latency.Observe(s.runTimed(batch), len(batch))
		}
		for _, c := range batch {
			ch.settle(c, s)
		}
		batch = batch[:0]
	}
}

var errClosed = fmt.Errorf("%w: the plugin chain is closed", ErrUnavailable)

func (c *Call) begin(l *lineup) {
	if c.only = ""; c.Kind == hook.Authenticate {
		if c.application = (&application{*c.Client, *c.Login}); c.Verdict.Decision == hook.Challenged {
			c.only = c.By
		}
	}
	c.generation, c.asked, c.askedQoS, c.Lasts = l.generation, c.Kind, c.Access.QoS, l.generation
	c.next, c.end = l.starts[bits.TrailingZeros16(uint16(c.Kind))], l.starts[bits.Len16(uint16(c.Kind))]
	c.Verdict, c.Err, c.By, c.Changed, c.Access.Granted = hook.Verdict{}, nil, "", false, false
	if c.arena = c.arena[:0]; cap(c.arena) > maxArena {
		c.arena = nil
	}
	if l.closed {
		c.fail(errClosed)
	}
}

// rewind undoes what the plugins of a replaced lineup have done.
func (c *Call) rewind() {
	if c.asked == 0 {
		return
	}
	if c.Kind, c.Access.QoS = c.asked, c.askedQoS; c.Changed {
		c.Message = c.original
	}
	if c.Kind == hook.Authenticate {
		*c.Client, *c.Login = c.application.client, c.application.login
	}
	if c.only != "" {
		c.Verdict, c.By = hook.Challenge(), c.only
	}
}

// step readies the call for the next step that concerns it, and returns that, or nil at the end.
func (c *Call) step(l *lineup) *step {
	for i, steps := c.next, l.steps[:c.end]; i < len(steps); i++ {
		switch s := &steps[i]; {
		case s.kind&c.asked == 0:
		case s.kind == hook.Authenticate && !c.concerns(s.link):
		case s.kind == hook.Transform && !s.covers(c.Message.Topic):
		default:
			if c.next, c.Kind, c.qos = i, s.kind, c.Access.QoS; s.kind == hook.Transform {
				c.before = c.Message
			}
			return s
		}
	}
	c.next = c.end
	return nil
}

func (c *Call) concerns(l *link) bool {
	return (c.Login.Method == "" || slices.Contains(l.Methods, c.Login.Method)) && (c.only == "" || c.only == l.Name)
}

// settle checks a plugin's answer, and moves the call on or ends it.
func (ch *Chain) settle(c *Call, s *step) {
	if c.next++; s.kind == hook.Authenticate {
		c.application.confine(c)
	}
	if c.Err == nil {
		c.Err = ch.check(c, s)
	}
	s.meter.count(c)
	if s.Stable&s.kind == 0 || c.Verdict.Decision > hook.Allowed {
		c.Lasts = 0
	}
	switch {
	case c.Err != nil && s.kind == hook.Transform && s.PassOnError:
		s.tenure.complain("transform failed, and the message was passed on", c.Err, clientAttr(c.Client))
		c.Message, c.Err = c.before, nil
	case c.Err != nil:
		c.By = s.Name
		c.fail(c.Err)
		return
	case c.Verdict.Decision > hook.Allowed, c.Verdict.Decision == hook.Allowed && s.kind == hook.Authenticate:
		c.By, c.next = s.Name, c.end
		return
	case s.kind == hook.Authenticate:
		c.Login.State, c.Login.Reply = nil, nil
	case s.kind != hook.Transform:
		if c.Access.QoS > c.qos || s.kind != hook.AuthorizeSubscribe {
			c.Access.QoS = c.qos
		}
		c.Access.Granted = c.Access.Granted || c.Verdict.Decision == hook.Allowed
	}
	c.Verdict = hook.Verdict{}
}

func (c *Call) fail(err error) {
	c.Verdict, c.Err, c.next, c.Lasts = hook.Verdict{Decision: hook.Denied}, err, c.end, 0
}

func (ch *Chain) check(c *Call, s *step) error {
	switch d := c.Verdict.Decision; {
	case d > hook.Dropped, d == hook.Dropped && c.Kind != hook.Transform, d == hook.Challenged && c.Kind != hook.Authenticate:
		return fmt.Errorf("the %v hook cannot answer %q", c.Kind, d)
	case d == hook.Challenged && c.Login.Method == "":
		return errors.New("a client that names no authentication method cannot be challenged")
	case d == hook.Denied, d == hook.Dropped:
	case c.Kind == hook.Authenticate:
		return checkLogin(c)
	case c.Kind == hook.Transform && !c.before.Equal(&c.Message):
		if err := ch.checkMessage(&c.Message); err != nil {
			return fmt.Errorf("the transformed message is invalid: %w", err)
		}
		if c.By = s.Name; !c.Changed {
			c.original, c.Changed = c.before, true
		}
	}
	return nil
}
