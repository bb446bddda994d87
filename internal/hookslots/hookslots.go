// Package hookslots limits how many calls a plugin works on at once, and shares those slots fairly among clients. Go
// hooks, Wasm plugins and process plugins all use it.
//
// Each call has a caller. The caller of a login is the client's address, since the user name is not proved yet. The caller
// of any other call is the address together with the user name, so a client gains nothing by opening more connections.
// Callers get free slots in turn. If there are four slots or more, no caller gets all of them.
package hookslots

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/weirmq/weir/internal/fairqueue"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Acquire returns these errors, or the error of its context.
var (
	ErrStalled = errors.New("the plugin has answered no call within its time limit")
	ErrClosed  = errors.New("the plugin is closed")
	ErrTooMany = errors.New("too many logins are waiting")
	ErrRetired = errors.New("the plugin has been replaced")
)

// These limit the waiting logins of one address, and those of all clients that have given up. Together they stay below what
// a chain admits, which leaves room for other addresses.
const maxWaitingLogins, maxGivenUpLogins = 1 << 15, 1 << 14

// Slots is the slots of one plugin. Its methods may be called concurrently.
type Slots struct {
	all *semaphore
	// logins is nil if logins may use every slot. Otherwise a login takes a slot of logins before it takes one of all.
	logins *semaphore
}

// New returns size slots for a plugin that has the given hooks. If the plugin has any hook besides Authenticate, logins
// may use only [LoginShare] of the slots, because they are the most likely calls to be slow, and anyone can cause them.
//
// A call waits for a slot for as long as the plugin answers other calls. It fails after timeout without any answer,
// or if its caller holds slots and has neither got nor freed one for that long.
// Closing closed fails the waiting calls.
func New(size int, hooks hook.Kind, timeout time.Duration, closed <-chan struct{}) *Slots {
	s := &Slots{all: newSemaphore(size, timeout, closed)}
	if hooks != hook.Authenticate {
		s.logins = newSemaphore(LoginShare(size), timeout, closed)
	}
	return s
}

// LoginShare returns how many of size slots logins may use, in a plugin that also has other hooks.
func LoginShare(size int) int { return max(size*3/4, 1) }

// caller identifies those calls that take turns as one. All events share the zero value.
type caller struct {
	source fairqueue.Source
	user   string
	login  bool
	gaveUp bool // see WithGiveUp
}

// maxWaiting returns how many of the caller's calls may wait. Calls other than logins are bounded by the chain alone.
func (c caller) maxWaiting() int {
	switch {
	case c.gaveUp:
		return maxGivenUpLogins
	case c.login:
		return maxWaitingLogins
	}
	return math.MaxInt
}

func callerOf(c *hook.Call) caller {
	switch {
	case c.Kind&hook.Events != 0:
		return caller{}
	case c.Kind == hook.Authenticate:
		return caller{source: fairqueue.SourceOf(c.Client.Address), login: true}
	}
	return caller{source: fairqueue.SourceOf(c.Client.Address), user: c.Client.Username}
}

// Slot is the right to run calls, from Acquire until Release.
type Slot struct {
	slots *Slots
	request
}

type giveUpKey struct{}

// WithGiveUp returns a context for a login, and a function to call if the client gives up waiting but the login still needs
// an answer. All such logins then take turns as one caller. Otherwise they would hold up the next attempts of their own
// clients, which would give up again.
func WithGiveUp(ctx context.Context) (_ context.Context, giveUp func()) {
	signal, giveUp := context.WithCancel(context.Background())
	return context.WithValue(ctx, giveUpKey{}, signal.Done()), giveUp
}

type retiredKey struct{}

// WithRetirement returns a context whose calls get no more slots once retired is closed: Acquire then returns ErrRetired.
// Unlike a cancellation, that does not disturb the calls that are already running.
func WithRetirement(ctx context.Context, retired <-chan struct{}) context.Context {
	return context.WithValue(ctx, retiredKey{}, retired)
}

// Acquire waits for a slot for the call c. ctx ends when the call's answer is no longer needed.
func (s *Slots) Acquire(ctx context.Context, c *hook.Call) (Slot, error) {
	r := request{ctx: ctx, caller: callerOf(c), arrived: time.Now()}
	r.givenUp, _ = ctx.Value(giveUpKey{}).(<-chan struct{})
	r.retired, _ = ctx.Value(retiredKey{}).(<-chan struct{})
	select {
	case <-r.retired:
		return Slot{}, ErrRetired
	default:
	}
	err := s.acquire(r)
	if errors.Is(err, errGivenUp) {
		r.caller, r.givenUp = caller{login: r.login, gaveUp: true}, nil
		err = s.acquire(r)
	}
	return Slot{s, r}, err
}

func (s *Slots) acquire(r request) error {
	if !r.login || s.logins == nil {
		return s.all.acquire(r)
	}
	if err := s.logins.acquire(r); err != nil {
		return err
	}
	err := s.all.acquire(r)
	if err != nil {
		s.logins.release(r, false)
	}
	return err
}

// Release frees the slot. answered says that the plugin has answered in time, which restarts the waiting calls' timeout.
func (s Slot) Release(answered bool) {
	s.slots.all.release(s.request, answered)
	if s.login && s.slots.logins != nil {
		s.slots.logins.release(s.request, answered)
	}
}

// Usage returns how many slots are taken, and how many calls wait for a slot.
func (s *Slots) Usage() (taken, waiting int) {
	taken, waiting = s.all.usage()
	if s.logins != nil {
		_, logins := s.logins.usage()
		waiting += logins
	}
	return taken, waiting
}
