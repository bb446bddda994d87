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
	// refreshEvery is how long a key that was removed from the set goes on working.
	refreshEvery = 5 * time.Minute
	// refreshGap is the least time between the readings that unknown key ids set off, since anyone
	// can make one up. It is also the wait after a failure.
	refreshGap = 10 * time.Second
	// maxWaiting bounds the clients that wait for such a reading.
	maxWaiting = 1024
)

// keySet keeps the keys of a JWKS up to date. One goroutine does all the reading.
type keySet struct {
	source  *source
	host    *plugins.Host
	keys    atomic.Pointer[[]key]
	waiting atomic.Int32
	// stale tells that the last reading failed, so the issuer may have keys that are not here.
	stale atomic.Bool
	// demands takes a channel, to be closed after a reading.
	demands chan chan struct{}
	stop    context.CancelFunc
	stopped chan struct{}

	mu       sync.Mutex // guards the rest
	demanded time.Time
	answered chan struct{}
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
	s := &keySet{source: from, host: host, demands: make(chan chan struct{}, 1), stopped: make(chan struct{})}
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
		case answered := <-s.demands:
			wait = s.refresh(ctx)
			close(answered)
		}
	}
}

// refresh returns the time until the next one.
func (s *keySet) refresh(ctx context.Context) time.Duration {
	keys, err := s.source.read(ctx)
	message := "JWKS not refreshed; its last keys stay in use"
	read := err == nil || errors.Is(err, errNoKeys) // an issuer may withdraw its only key
	if read {
		s.keys.Store(&keys)
		message = "JWKS has no keys left; all tokens are refused"
	}
	if s.stale.Store(!read); err == nil {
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
	case <-s.demand():
	case <-s.stopped:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if keys := s.current(id); len(keys) > 0 {
		return keys, nil
	}
	if s.stale.Load() { // a client that is told that its token is bad may never try again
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

// demand asks for a reading, unless that was done lately, and returns a channel that is closed once
// the latest one that was asked for has ended.
func (s *keySet) demand() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.demanded) >= refreshGap && len(s.demands) == 0 {
		s.demanded, s.answered = time.Now(), make(chan struct{})
		s.demands <- s.answered
	}
	return s.answered
}
