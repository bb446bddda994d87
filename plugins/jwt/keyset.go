package jwt

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/plugins"
)

const (
	// refreshEvery is the time between regular refreshes. A key that was removed from the set keeps
	// working for up to that long.
	refreshEvery = 5 * time.Minute
	// refreshGap is the minimum time between refreshes that are caused by unknown key ids, since
	// any client can invent a key id. It is also the time until a failed refresh is retried.
	refreshGap = 10 * time.Second
	// maxWaiting limits the number of clients that wait for a refresh.
	maxWaiting = 1024
)

// keySet keeps the keys of a JWKS up to date. A single goroutine does all the refreshes.
type keySet struct {
	source  *source
	host    *plugins.Host
	keys    atomic.Pointer[[]key]
	waiting atomic.Int32
	// stale is set if the last refresh failed, so the issuer may have keys that are missing here.
	stale atomic.Bool
	// requests carries requests for a refresh. Each request is a channel that is closed when the refresh ends.
	requests chan chan struct{}
	stop     context.CancelFunc
	stopped  chan struct{}

	mu          sync.Mutex // guards the fields below
	requestedAt time.Time
	refreshed   chan struct{}
}

func openKeySet(ctx context.Context, location string, a algorithm, host *plugins.Host) (*keySet, error) {
	from, err := newSource(location, a)
	if err != nil {
		return nil, err
	}
	keys, err := from.read(ctx)
	if err != nil {
		return nil, err
	}
	s := &keySet{source: from, host: host, requests: make(chan chan struct{}, 1), stopped: make(chan struct{})}
	s.keys.Store(&keys)
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	go s.run(ctx)
	return s, nil
}

func (s *keySet) run(ctx context.Context) {
	defer close(s.stopped)
	for wait := refreshEvery; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
			wait = s.refresh(ctx)
		case refreshed := <-s.requests:
			wait = s.refresh(ctx)
			close(refreshed)
		}
	}
}

// refresh reads the key set again, and returns the time until the next refresh.
func (s *keySet) refresh(ctx context.Context) time.Duration {
	keys, err := s.source.read(ctx)
	message := "JWKS not refreshed; its last keys stay in use"
	read := err == nil || errors.Is(err, errNoKeys) // an issuer may withdraw its only key
	if read {
		s.keys.Store(&keys)
		message = "JWKS has no keys left; all tokens are refused"
	}
	s.stale.Store(!read)
	if err == nil {
		return refreshEvery
	}
	if s.host != nil && ctx.Err() == nil {
		s.host.Report(message, err)
	}
	return refreshGap
}

func (s *keySet) close() {
	s.stop()
	<-s.stopped
}

// find returns the keys that may have signed a token with this key id, which may be empty.
func (s *keySet) find(ctx context.Context, id string) ([]key, error) {
	if keys := s.current(id); len(keys) > 0 {
		return keys, nil
	}
	defer s.waiting.Add(-1)
	if s.waiting.Add(1) > maxWaiting {
		return nil, fmt.Errorf("%w: %d clients are waiting for the JWKS", plugins.ErrUnavailable, maxWaiting)
	}
	select {
	case <-s.requestRefresh():
	case <-s.stopped:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if keys := s.current(id); len(keys) > 0 {
		return keys, nil
	}
	if s.stale.Load() { // a client that is told "bad token" may never retry, so say "unavailable"
		return nil, fmt.Errorf("%w: the JWKS cannot be read, and its last keys lack the token's key id %.100q", plugins.ErrUnavailable, id)
	}
	return nil, fmt.Errorf("the JWKS has no %s key with the token's key id %.100q", s.source.algorithm, id)
}

func (s *keySet) current(id string) (keys []key) {
	for _, k := range *s.keys.Load() {
		if k.id == id || k.id == "" || id == "" {
			keys = append(keys, k)
		}
	}
	return keys
}

// requestRefresh asks for a refresh, unless a refresh was requested recently. It returns a channel
// that is closed when the most recently requested refresh has ended.
func (s *keySet) requestRefresh() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.requestedAt) >= refreshGap && len(s.requests) == 0 {
		s.requestedAt, s.refreshed = time.Now(), make(chan struct{})
		s.requests <- s.refreshed
	}
	return s.refreshed
}
