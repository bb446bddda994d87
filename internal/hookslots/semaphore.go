package hookslots

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/weirmq/weir/internal/fairqueue"
)

// request is one call's request for a slot.
type request struct {
	ctx context.Context
	caller
	arrived time.Time
	givenUp <-chan struct{} // see WithGiveUp; it may be nil
	retired <-chan struct{} // see WithRetirement; it may be nil
}

var errGivenUp = errors.New("the client has given up")

// left returns an error if the request's client has left.
func (r *request) left() error {
	select {
	case <-r.givenUp:
		return errGivenUp
	default:
		return r.ctx.Err()
	}
}

// waiter is a request that is queued. The semaphore's mutex guards ticket and requeued.
type waiter struct {
	request
	granted  chan struct{}
	ticket   fairqueue.Ticket[caller, *waiter]
	requeued bool // see aboutToLeave
}

// holding describes the slots that one caller holds.
type holding struct {
	slots int
	// changedAt is when the caller last got or freed a slot.
	changedAt time.Time
}

// semaphore hands out slots to callers in turn.
type semaphore struct {
	size int
	// reserved is 1 if the last free slot is kept for callers that hold none, and otherwise 0. Without that slot, a caller
	// whose slow calls fill all the slots would make the next caller wait for as long as such a call takes.
	reserved int
	timeout  time.Duration
	closed   <-chan struct{}

	mu         sync.Mutex
	free       int
	held       map[caller]holding
	queue      fairqueue.Queue[caller, *waiter]
	answeredAt time.Time
	// patience is the age of the last request whose client left while it held a slot. It is 0 if there has been no such
	// request since the queue was last empty.
	patience time.Duration
}

func newSemaphore(size int, timeout time.Duration, closed <-chan struct{}) *semaphore {
	s := &semaphore{size: size, timeout: timeout, closed: closed, free: size, held: map[caller]holding{}}
	if size >= 4 { // with fewer slots, a reserved one would be a third or more of the plugin's capacity
		s.reserved = 1
	}
	return s
}

func (s *semaphore) acquire(r request) error {
	if err := r.left(); err != nil {
		return err
	}
	s.mu.Lock()
	switch {
	case s.mayTake(r.caller): // no waiter may take a slot, or dispatch would have given it one
		s.take(r.caller)
		s.mu.Unlock()
		return nil
	case s.queue.LenOf(r.caller) >= r.maxWaiting():
		s.mu.Unlock()
		return ErrTooMany
	}
	w := &waiter{request: r, granted: make(chan struct{})}
	w.ticket = s.queue.Push(r.caller, w)
	s.mu.Unlock()

	err := s.wait(w)
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !s.queue.Remove(w.ticket) { // a slot was granted meanwhile
			s.giveBack(r.caller)
		}
	}
	return err
}

func (s *semaphore) wait(w *waiter) error {
	timer := time.NewTimer(s.timeout)
	defer timer.Stop()
	for {
		select {
		case <-w.granted:
			return w.ctx.Err()
		case <-w.ctx.Done():
			return w.ctx.Err()
		case <-w.givenUp:
			return errGivenUp
		case <-w.retired:
			return ErrRetired
		case <-s.closed:
			return ErrClosed
		case <-timer.C:
		}
		silence := s.silence(w.caller)
		if silence >= s.timeout {
			return ErrStalled
		}
		timer.Reset(s.timeout - silence)
	}
}

// silence returns for how long there has been no progress toward a slot for c. If the calls of c hang, answers to other
// callers are no such progress, because those callers may be using the reserved slot, which c cannot get.
func (s *semaphore) silence(c caller) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	silence := time.Since(s.answeredAt)
	if h, holds := s.held[c]; holds {
		return max(silence, time.Since(h.changedAt))
	}
	return silence
}

func (s *semaphore) release(r request, answered bool) {
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if answered {
		s.answeredAt = now
	}
	if s.queue.Len() == 0 {
		s.patience = 0
	} else if !r.gaveUp && r.left() != nil {
		s.patience = now.Sub(r.arrived)
	}
	s.giveBack(r.caller)
}

func (s *semaphore) usage() (taken, waiting int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.size - s.free, s.queue.Len()
}

// The methods below need the mutex.

func (s *semaphore) mayTake(c caller) bool {
	return s.free > s.reserved || s.free > 0 && s.held[c].slots == 0
}

func (s *semaphore) take(c caller) {
	s.free--
	s.held[c] = holding{s.held[c].slots + 1, time.Now()}
}

// giveBack frees a slot of c. The callers that have begun to wait while c held that slot get their turns before c does.
func (s *semaphore) giveBack(c caller) {
	s.free++
	if left := s.held[c].slots - 1; left > 0 {
		s.held[c] = holding{left, time.Now()}
	} else {
		delete(s.held, c)
	}
	s.queue.Postpone(c)
	s.dispatch()
}

// dispatch grants free slots until no waiter may take one.
func (s *semaphore) dispatch() {
	for skipped := 0; s.free > 0 && skipped < s.queue.Keys(); {
		w, _ := s.queue.Peek()
		if !s.mayTake(w.caller) {
			s.queue.Postpone(w.caller)
			skipped++
			continue
		}
		skipped = 0
		if s.aboutToLeave(w) {
			s.queue.Remove(w.ticket) // unlike Pop, this leaves the turn to the caller's next waiter
			w.ticket, w.requeued = s.queue.Push(w.caller, w), true
			continue
		}
		s.queue.Pop()
		s.take(w.caller)
		close(w.granted)
	}
}

// aboutToLeave reports whether a waiter has waited almost as long as the last client that left in the middle of its call.
//
// If clients give up after a fixed time and try again, and more of them are queued than can be served in that time, then
// the oldest waiter is always about to give up. Serving the oldest would then waste every slot, and admit nobody. So such
// a waiter goes to the back of the queue, where it is removed at no cost if it does leave. That happens at most once to
// each waiter, so a patient client is still served.
func (s *semaphore) aboutToLeave(w *waiter) bool {
	if s.patience == 0 || w.requeued {
		return false
	}
	age := time.Since(w.arrived)
	return age >= s.patience*3/4 && age <= s.patience
}
