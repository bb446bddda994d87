package jwt

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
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

// errKeyMayBeNew means that the client should try again. Any client can cause it by inventing a key id, so it is not a
// failure of the plugin.
var errKeyMayBeNew = errors.New("the token's key may be new")

// keySet keeps the keys of a JWKS up to date. A single goroutine does all the refreshes.
type keySet struct {
	source  *source
	host    *plugins.Host
	keys    atomic.Pointer[[]key]
	absent  atomic.Pointer[absentKeys]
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

// absentKeys explains key ids for which there is no usable key. It does not change once it is stored.
type absentKeys struct {
	skipped []skippedKey
	// retired has the ids of the last maxKeys keys that the issuer has removed.
	retired []string
}

func openKeySet(ctx context.Context, location string, a algorithm, host *plugins.Host) (*keySet, error) {
	from, err := newSource(location, a)
	if err != nil {
		return nil, err
	}
	d, err := from.read(ctx)
	if err != nil {
		return nil, err
	}
	s := &keySet{source: from, host: host, requests: make(chan chan struct{}, 1), stopped: make(chan struct{})}
	s.keys.Store(new([]key))
	s.absent.Store(new(absentKeys))
	s.replace(d)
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
	d, err := s.source.read(ctx)
	message := "JWKS not refreshed; its last keys stay in use"
	read := err == nil || errors.Is(err, errNoKeys) // an issuer may withdraw its only key
	if read {
		s.replace(d)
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

// replace puts a document in use, and logs the keys that are skipped in it and were not skipped before.
func (s *keySet) replace(d document) {
	old := s.absent.Load()
	retired := slices.Clone(old.retired)
	for _, k := range *s.keys.Swap(&d.keys) {
		retired = append(retired, k.id)
	}
	retired = slices.DeleteFunc(retired, func(id string) bool { return len(s.current(id)) > 0 })
	s.absent.Store(&absentKeys{d.skipped, retired[max(len(retired)-maxKeys, 0):]})

	for _, k := range d.skipped {
		if s.host == nil || slices.Contains(old.skipped, k) {
			continue
		}
		which := fmt.Sprintf("JWKS %s: key %d, with the id %.100q", s.source.name, k.number, k.id)
		if k.otherPurpose {
			s.host.Log(hook.Info, fmt.Sprintf("%s, is not used for %s: %s", which, s.source.algorithm, k.cause))
		} else {
			s.host.Report("a key of the JWKS cannot be used", fmt.Errorf("%s: %s", which, k.cause))
		}
	}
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
	refreshed, readAfterToken := s.requestRefresh()
	select {
	case <-refreshed:
	case <-s.stopped:
		readAfterToken = false
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if keys := s.current(id); len(keys) > 0 {
		return keys, nil
	}
	absent := s.absent.Load()
	// A client that is told "bad token" may never retry. So the answer is "unavailable" as long as the issuer may have
	// published the key since the last read.
	switch skipped := slices.IndexFunc(absent.skipped, func(k skippedKey) bool { return k.id == id }); {
	case s.stale.Load():
		return nil, fmt.Errorf("%w: the JWKS cannot be read, and its last keys lack the token's key id %.100q", plugins.ErrUnavailable, id)
	case skipped >= 0:
		return nil, fmt.Errorf("the JWKS has the token's key id %.100q, but that key cannot be used for %s: %s",
			id, s.source.algorithm, absent.skipped[skipped].cause)
	case !readAfterToken && !slices.Contains(absent.retired, id):
		return nil, fmt.Errorf("%w: the JWKS lacked the key id %.100q a moment ago, and is read at most once in %v",
			errKeyMayBeNew, id, refreshGap)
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

// requestRefresh asks for a refresh, unless a refresh was requested recently. It returns a channel that is closed when the
// most recently requested refresh has ended, and reports whether this call has requested that refresh.
func (s *keySet) requestRefresh() (refreshed <-chan struct{}, requested bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	requested = time.Since(s.requestedAt) >= refreshGap && len(s.requests) == 0
	if requested {
		s.requestedAt, s.refreshed = time.Now(), make(chan struct{})
		s.requests <- s.refreshed
	}
	return s.refreshed, requested
}
