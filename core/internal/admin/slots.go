package admin

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// acquireStream takes one of the slots for long-running replies. Call done to release the slot.
func (s *Server) acquireStream() (done func(), err error) {
	if !s.streams.TryAcquire(1) {
		return nil, refuse(http.StatusTooManyRequests,
			"%d traces, backups and profiles are running; end one of them", s.MaxConnections/2)
	}
	return func() { s.streams.Release(1) }, nil
}

// slotTimeout is how long a request waits for a slot while no slot is released. It is a variable for the tests.
var slotTimeout = 10 * time.Second

const (
	// maxWaiting limits the requests that wait for a slot.
	maxWaiting = 1024
	// refusedBodyTimeout is how long the body of a refused request may still take to arrive.
	refusedBodyTimeout = 10 * time.Millisecond
)

// slots limits how many requests of one kind are in progress. Further requests wait, in order of arrival.
type slots struct {
	free       *semaphore.Weighted
	size       int
	kind       string
	releasedAt atomic.Pointer[time.Time]
}

func newSlots(size int, kind string) *slots {
	s := &slots{free: semaphore.NewWeighted(int64(size)), size: size, kind: kind}
	s.releasedAt.Store(new(time.Time))
	return s
}

// wait takes a slot. It reports false if ctx ends first, or if it has waited for slotTimeout and no slot was released.
func (s *slots) wait(ctx context.Context) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	timeout := slotTimeout
	go func() {
		defer cancel()
		for left := timeout; left > 0; left = timeout - time.Since(*s.releasedAt.Load()) {
			select {
			case <-time.After(left):
			case <-ctx.Done():
				return
			}
		}
	}()
	return s.free.Acquire(ctx, 1) == nil
}

func (s *slots) release() {
	s.releasedAt.Store(new(time.Now()))
	s.free.Release(1)
}

// acquire takes one of the slots for a request, or returns the request's refusal.
func (s *Server) acquire(r *request, from *slots) error {
	if from.free.TryAcquire(1) {
		return nil
	}
	if done, ok := connOf(r.Context()).beginWait(s.roomForWaiting()); ok {
		defer done()
		if from.wait(r.Context()) {
			return nil
		}
	}
	if r.Context().Err() != nil {
		return context.Cause(r.Context())
	}
	// net/http would keep the connection until the rest of the request's body has arrived.
	r.w.Header().Set("Connection", "close")
	_ = http.NewResponseController(r.w).SetReadDeadline(time.Now().Add(refusedBodyTimeout)) // fails only if the socket is closed
	r.w.Header().Set("Retry-After", "1")
	return refuse(http.StatusTooManyRequests, "%d %s are in progress; try again, with fewer at once", from.size, from.kind)
}

// roomForWaiting returns how many requests may wait for slots. Their connections do not count against MaxConnections,
// since a health check would otherwise wait behind them. They take file descriptors that MQTT clients are not using, but
// only half of those, because more clients may connect meanwhile.
func (s *Server) roomForWaiting() int {
	return min((s.ClientFiles-int(s.sampler.latest().Connections))/2, maxWaiting)
}
