package admin

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"
)

// slots limits how many requests of one kind are in progress.
type slots chan struct{}

func (s slots) tryAcquire() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s slots) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s slots) release() { <-s }

// acquireStream takes one of the slots for long-running replies. Call done to release the slot.
func (s *Server) acquireStream() (done func(), err error) {
	if !s.streams.tryAcquire() {
		return nil, refuse(http.StatusTooManyRequests, "%d traces, backups and profiles are running; end one of them", cap(s.streams))
	}
	return s.streams.release, nil
}

// listing returns a handler that runs handle in one of the slots for listings. Listings wait for each other's steps, and
// without a limit of their own they would take the slots of all other requests.
func listing(handle func(*Server, *request) error) func(*Server, *request) error {
	return func(s *Server, r *request) error {
		if !s.listings.tryAcquire() {
			return refuseAsBusy(r, cap(s.listings), "listings")
		}
		defer s.listings.release()
		return handle(s, r)
	}
}

// slotPatience is how long a request may wait for one of the requestSlots.
const slotPatience = 100 * time.Millisecond

// requestSlots limits the authorized requests that are in progress. Their connections are never closed to make room, so
// without this limit they could leave no connection for a health check.
type requestSlots struct {
	slots
	releasedAt atomic.Pointer[time.Time]
}

// enter takes a slot. A request that waits for a slot occupies a connection too, so it waits only while other requests are
// ending.
func (s *requestSlots) enter(r *request) error {
	if s.tryAcquire() {
		return nil
	}
	if last := s.releasedAt.Load(); last != nil && time.Since(*last) < slotPatience {
		ctx, cancel := context.WithTimeout(r.Context(), slotPatience)
		defer cancel()
		if s.acquire(ctx) == nil {
			return nil
		}
	}
	// net/http would keep the connection until the rest of the request's body has arrived.
	r.w.Header().Set("Connection", "close")
	_ = http.NewResponseController(r.w).SetReadDeadline(time.Now().Add(slotPatience / 10)) // fails only if the socket is closed
	return refuseAsBusy(r, cap(s.slots), "requests")
}

func (s *requestSlots) leave() {
	s.releasedAt.Store(new(time.Now()))
	s.release()
}

func refuseAsBusy(r *request, running int, what string) error {
	r.w.Header().Set("Retry-After", "1")
	return refuse(http.StatusTooManyRequests, "%d %s are in progress; try again, with fewer at once", running, what)
}
