package connector

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/asynclog"
)

// The wait after a failure begins at minBackoff, and doubles up to maxBackoff. A random part of up to a half is taken off, so that
// many edge brokers do not return to a hub at the same moment.
const minBackoff, maxBackoff = 200 * time.Millisecond, 10 * time.Second

// runner runs one connector on a goroutine of its own.
type runner struct {
	config   Config
	broker   *core.Broker
	consumer *core.Consumer
	logger   *slog.Logger
	started  time.Time
	cancel   context.CancelFunc
	done     chan struct{}

	// mu guards the fields below.
	mu   sync.Mutex
	isUp bool
	// lastCause is that of the last failure in the log. An outage is logged again only if its cause changes.
	lastCause string
	// The limits on log lines are apart, so that a flood of parked messages cannot hide an outage.
	logLimit, warningLimit asynclog.Limit
}

func startRunner(broker *core.Broker, logger *slog.Logger, config Config) (*runner, error) {
	consumer, err := broker.Consume(config.Consumer)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	r := &runner{
		config: config, broker: broker, consumer: consumer, logger: logger.With("connector", config.Consumer.Name),
		started: time.Now(), cancel: cancel, done: make(chan struct{}),
	}
	go r.run(ctx)
	return r, nil
}

// wait returns when the runner has stopped, after a call of cancel.
func (r *runner) wait() { <-r.done }

func (r *runner) run(ctx context.Context) {
	defer close(r.done)
	defer r.consumer.Close()
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		worked, err := r.attempt(ctx)
		if ctx.Err() != nil || errors.Is(err, core.ErrClosed) {
			return
		}
		r.down(err)
		if worked {
			backoff = minBackoff
		}
		wait := backoff - rand.N(backoff/2)
		if busy, ok := errors.AsType[*Busy](err); ok {
			wait = max(wait, busy.RetryAfter)
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
	}
}

// attempt runs the driver once. It reports whether the driver has delivered a message, or has been up for long.
func (r *runner) attempt(ctx context.Context) (worked bool, _ error) {
	session, err := r.consumer.Open(ctx, 0)
	if err != nil {
		return false, err
	}
	defer session.Close()
	a, began := &Attempt{Broker: r.broker, Session: session, runner: r}, time.Now()
	err = r.config.Driver.Run(ctx, a)
	r.mu.Lock()
	defer r.mu.Unlock()
	return a.progressed.Load() || r.isUp && time.Since(began) > maxBackoff, err
}

func (r *runner) up(attrs []any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.isUp {
		r.isUp, r.lastCause = true, ""
		r.consumer.Report(nil)
		if r.logLimit.Take(time.Since(r.started)) {
			r.logger.Info("connector is up", attrs...)
		}
	}
}

func (r *runner) down(err error) {
	r.consumer.Report(err)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.isUp = false
	if err.Error() != r.lastCause && r.logLimit.Take(time.Since(r.started)) {
		r.lastCause = err.Error()
		r.logger.Warn("connector is down", "cause", err)
	}
}

func (r *runner) warn(message string, attrs ...slog.Attr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.warningLimit.Take(time.Since(r.started)) {
		r.logger.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
	}
}
