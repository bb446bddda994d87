// Package bench puts a standard load on any MQTT broker, checks that every message arrives
// once and in order, and measures what that cost the broker.
package bench

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"golang.org/x/sync/errgroup"

	"github.com/weirmq/weir/internal/dial"
)

// Options says what to run.
type Options struct {
	// Scenario is pairs0, pairs1, durable, fanout, fanin, sparse or idle.
	Scenario string
	// Addr is the broker's HOST:PORT, or a tcp://, tls://, ws://, wss:// or unix:// URL.
	Addr string
	// PID, if not 0, is the broker's process on this machine, whose CPU time and memory are
	// then measured. That needs Linux.
	PID int
	// Duration is how long to measure, after a warm-up of a sixth of it.
	Duration time.Duration
	// Clients, if not 0, replaces the scenario's number of pairs, subscribers, publishers or
	// idle clients.
	Clients int
	// Username and Password, unless empty, are sent by every client. All topics begin with "site/".
	Username, Password string
	// TLS, if not nil, replaces the defaults for tls:// and wss://, and makes HOST:PORT a TLS address.
	TLS *tls.Config
}

// run is one scenario under way.
type run struct {
	scenario
	target  target
	broker  process
	tag     uint32 // tells this run's clients and messages from any others
	started time.Time

	publishers  []*publisher
	subscribers []*subscriber

	delivered, duplicated, reordered atomic.Int64
	measuring, stopping, closing     atomic.Bool

	mu      sync.Mutex
	conns   []*client
	latency *hdrhistogram.Histogram // in microseconds
	broken  int                     // connections that the broker ended
}

// Run runs one scenario. Losses are in the result, which comes with an error too if the load had
// begun by then.
func Run(ctx context.Context, opts Options) (*Result, error) {
	s, err := findScenario(opts.Scenario)
	if err != nil {
		return nil, err
	}
	if opts.Duration <= 0 || opts.Duration > keepAlive*time.Second/2 {
		return nil, fmt.Errorf("the duration must be above 0 and at most %v", keepAlive*time.Second/2)
	}
	if opts.Clients > 0 {
		s.clients = opts.Clients
	}
	before, err := process(opts.PID).usage()
	if err != nil {
		return nil, err
	}
	addr, err := dial.ParseAddress(opts.Addr, opts.TLS != nil)
	if err != nil {
		return nil, err
	}
	r := &run{
		scenario: s, target: target{addr, opts.TLS, opts.Username, opts.Password},
		broker: process(opts.PID), tag: rand.Uint32(), started: time.Now(),
		latency: hdrhistogram.New(1, int64(time.Hour/time.Microsecond), 3),
	}
	result := &Result{Scenario: s.name}
	if s.shape == loners {
		err = r.idle(ctx, opts.Duration, before, result)
	} else {
		err = r.traffic(ctx, opts.Duration, result)
	}
	if errors.Is(err, syscall.EMFILE) {
		err = fmt.Errorf("%w; raise ulimit -n, or ask for fewer clients", err)
	}
	if result.Connections == 0 {
		result = nil
	}
	return result, errors.Join(err, r.close(context.WithoutCancel(ctx)))
}

func (r *run) elapsed() time.Duration { return time.Since(r.started) }

func (r *run) sample(due time.Duration) {
	if r.measuring.Load() {
		delay := r.elapsed() - due
		r.mu.Lock()
		_ = r.latency.RecordValue(delay.Microseconds()) // a run is shorter than the range
		r.mu.Unlock()
	}
}

// each calls f for 0 to n-1, a few at a time, which stays inside any broker's accept queue.
func each(ctx context.Context, n int, f func(context.Context, int) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(64)
	for i := 0; i < n && groupCtx.Err() == nil; i++ {
		group.Go(func() error { return f(groupCtx, i) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

func (r *run) connect(ctx context.Context, role string, i, bufferSize int) (*client, error) {
	c, err := r.target.dial(ctx, fmt.Sprintf("b%08x%s%d", r.tag, role, i), !r.persistent, bufferSize)
	if err == nil {
		r.mu.Lock()
		r.conns = append(r.conns, c)
		r.mu.Unlock()
	}
	return c, err
}

// close disconnects, and removes the sessions that the broker would otherwise keep.
func (r *run) close(ctx context.Context) error {
	for _, c := range r.conns {
		c.hangUp()
	}
	if !r.persistent {
		return nil
	}
	return each(ctx, len(r.conns), func(ctx context.Context, i int) error {
		c, err := r.target.dial(ctx, r.conns[i].id, true, 0)
		if err != nil {
			return fmt.Errorf("the run's sessions, b%08x…, are left on the broker: %w", r.tag, err)
		}
		c.hangUp()
		return nil
	})
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
