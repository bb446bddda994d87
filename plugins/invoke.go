package plugins

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/weirmq/weir/sdk/go/hook"
)

// progress records how far a call has advanced through the steps of a chainSnapshot.
type progress struct {
	// generation identifies the snapshot. It is not a pointer, because an idle Call would then keep
	// replaced plugins in memory.
	generation uint64
	asked      hook.Kind // the hooks that the caller asked for; 0 until the call has begun
	next, end  int
	// challenger names the plugin whose challenge the client is answering. No other plugin gets the call.
	challenger string

	// These are saved values. qos and before undo the current step. askedQoS, original and
	// originalLogin undo the whole call, when it has to start again on a new snapshot.
	qos, askedQoS    uint8
	before, original hook.Message
	originalLogin    *originalLogin
}

// Try calls the plugins in order, and reports whether all of them could answer without blocking. If
// not, pass the result of [Call.Keep] to Submit, which continues from the same plugin.
//
// The call's Kind is one hook, or AuthorizePublish with Transform. If Err is set at the end,
// Verdict is a denial. If a call ends in a challenge, reuse it for the client's answer, which then
// goes to the same plugin.
func (ch *Chain) Try(c *Call) bool {
	l := ch.current.Load()
	c.begin(l)
	for c.next < c.end {
		s := c.nextStep(l)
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
		ch.applyAnswer(c, s)
	}
	return true
}

var errClosed = fmt.Errorf("%w: the plugin chain is closed", ErrUnavailable)

func (c *Call) begin(l *chainSnapshot) {
	c.challenger = ""
	if c.Kind == hook.Authenticate {
		c.originalLogin = (&originalLogin{*c.Client, *c.Login})
		if c.Verdict.Decision == hook.Challenged {
			c.challenger = c.By
		}
	}
	c.generation, c.asked, c.askedQoS, c.Lasts = l.generation, c.Kind, c.Access.QoS, l.generation
	c.next, c.end = l.starts[bits.TrailingZeros16(uint16(c.Kind))], l.starts[bits.Len16(uint16(c.Kind))]
	c.Verdict, c.Err, c.By, c.Changed, c.Access.Granted = hook.Verdict{}, nil, "", false, false
	c.arena = c.arena[:0]
	if cap(c.arena) > maxArena {
		c.arena = nil
	}
	if l.closed {
		c.fail(errClosed)
	}
}

// rewind undoes the changes made by the plugins of a snapshot that has since been replaced.
func (c *Call) rewind() {
	if c.asked == 0 {
		return
	}
	c.Kind, c.Access.QoS = c.asked, c.askedQoS
	if c.Changed {
		c.Message = c.original
	}
	if c.Kind == hook.Authenticate {
		*c.Client, *c.Login = c.originalLogin.client, c.originalLogin.login
	}
	if c.challenger != "" {
		c.Verdict, c.By = hook.Challenge(), c.challenger
	}
}

// nextStep finds the next step that applies to the call, prepares the call for it, and returns it.
// It returns nil if no step is left.
func (c *Call) nextStep(l *chainSnapshot) *step {
	for i, steps := c.next, l.steps[:c.end]; i < len(steps); i++ {
		switch s := &steps[i]; {
		case s.kind&c.asked == 0:
		case s.kind == hook.Authenticate && !c.mayAuthenticate(s.link):
		case s.kind == hook.Transform && !s.covers(c.Message.Topic):
		default:
			c.next, c.Kind, c.qos = i, s.kind, c.Access.QoS
			if s.kind == hook.Transform {
				c.before = c.Message
			}
			return s
		}
	}
	c.next = c.end
	return nil
}

func (c *Call) mayAuthenticate(l *link) bool {
	return (c.Login.Method == "" || slices.Contains(l.Methods, c.Login.Method)) && (c.challenger == "" || c.challenger == l.Name)
}

// applyAnswer validates a plugin's answer, and then either advances the call to the next step or ends the call.
func (ch *Chain) applyAnswer(c *Call, s *step) {
	c.next++
	if s.kind == hook.Authenticate {
		c.originalLogin.restoreReadOnly(c)
	}
	if c.Err == nil {
		c.Err = ch.checkAnswer(c, s)
	}
	s.meter.count(c)
	if s.Stable&s.kind == 0 || c.Verdict.Decision > hook.Allowed {
		c.Lasts = 0
	}
	switch {
	case c.Err != nil && s.kind == hook.Transform && s.PassOnError:
		s.state.warn("transform failed, and the message was passed on", c.Err, clientAttr(c.Client))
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

func (ch *Chain) checkAnswer(c *Call, s *step) error {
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
		c.By = s.Name
		if !c.Changed {
			c.original, c.Changed = c.before, true
		}
	}
	return nil
}
