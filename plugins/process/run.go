package process

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// Run sends the calls as one batch or, if they are large, as several batches in sequence. It
// encodes the calls and applies the answers itself, so no other goroutine touches a call.
func (p *supervisor) Run(calls []*plugins.Call) {
	if len(calls) == 0 {
		return
	}
	n := int64(len(calls))
	defer p.calls.Add(-n)
	if total := p.calls.Add(n); total > int64(p.options.MaxCalls) && total > n {
		fail(calls, fmt.Errorf("%w: %d calls are waiting for the plugin", plugins.ErrUnavailable, total-n))
		return
	}
	// A client can cause any number of calls, so the timeout restarts as long as each attempt
	// answers at least one call.
	left, err := p.attempt(calls)
	for errors.Is(err, context.DeadlineExceeded) && len(left) < len(calls) {
		calls = left
		left, err = p.attempt(calls)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("no answer within %v", p.options.Timeout)
	}
	if err != nil {
		fail(left, fmt.Errorf("%w: %w", plugins.ErrUnavailable, err))
	}
}

// attempt sends calls until all are answered or the timeout expires, and returns the unanswered calls.
func (p *supervisor) attempt(calls []*plugins.Call) (left []*plugins.Call, err error) {
	ctx, cancel := context.WithTimeout(calls[0].Context(), p.options.Timeout)
	defer cancel()
	for len(calls) > 0 {
		s, err := p.session(ctx)
		if err == nil {
			var done int
			done, err = p.exchange(ctx, s, calls)
			calls = calls[done:]
		}
		if err != nil && !errors.Is(err, errUnsent) {
			return calls, err
		}
	}
	return nil, nil
}

func fail(calls []*plugins.Call, err error) {
	for _, c := range calls {
		c.Err = err
	}
}

// session waits until a process is running, and returns its session.
func (p *supervisor) session(ctx context.Context) (*session, error) {
	for {
		now := p.current.Load()
		if now.session != nil && now.session.ctx.Err() == nil {
			return now.session, ctx.Err()
		}
		select {
		case <-now.changed:
		case <-p.ctx.Done():
			return nil, errClosed
		case <-ctx.Done():
			if now.cause == nil {
				return nil, errors.New("the plugin is down")
			}
			return nil, fmt.Errorf("the plugin is down: %s", now.cause.Error())
		}
	}
}

// batchBytes limits the size of a batch, unless the batch has only one call.
const batchBytes = 64 << 10

// nextBatch returns as many of the first calls as fit in a batch, and always at least one call.
func nextBatch(calls []*plugins.Call) (first []*hook.Call, size int) {
	first = make([]*hook.Call, 0, min(len(calls), 256))
	var previous *hook.Call
	for _, c := range calls {
		n := wire.CallSize(&c.Call, previous)
		if previous != nil && size+n > batchBytes {
			break
		}
		previous, first, size = &c.Call, append(first, &c.Call), size+n
	}
	return first, size
}

// exchange sends one batch from the start of calls, applies the answers, and returns the number of
// calls answered.
func (p *supervisor) exchange(ctx context.Context, s *session, calls []*plugins.Call) (int, error) {
	first, size := nextBatch(calls)
	if !s.fits(size) {
		calls[0].Err = fmt.Errorf("the call takes %d bytes, and the plugin accepts messages of up to %d", size, s.maxMessage)
		return 1, nil
	}
	b := &batch{id: p.lastBatch.Add(1), calls: len(first), size: size, done: make(chan struct{})}
	if size > batchBytes {
		release, err := p.acquireBytes(ctx, first[0].Kind, size)
		if err != nil {
			return 0, err
		}
		defer s.afterBatch(b, release)
	}
	deadline, _ := ctx.Deadline()
	left := time.Until(deadline)
	if err := s.acquireSlot(b, calls[0]); err != nil {
		return 0, err
	}
	b.deadline = time.Now().Add(left) // the wait for a slot does not count
	ctx, cancel := context.WithDeadline(calls[0].Context(), b.deadline)
	defer cancel()
	var err error
	if b.encoded, err = wire.EncodeBatch(b.id, left, first, size); err != nil {
		b.slot.Release(false)
		fail(calls[:b.calls], fmt.Errorf("the call cannot be sent: %w", err))
		return b.calls, nil
	}
	answers, err := s.await(ctx, b)
	for i, answer := range answers {
		c := calls[i]
		c.Verdict, c.Err = wire.ApplyAnswer(answer, &c.Call)
		if c.Err != nil && time.Until(b.deadline) <= 0 { // the hook failed only because its context expired
			return i, context.DeadlineExceeded
		}
	}
	return len(answers), err
}

// acquireBytes waits until MaxBytes has room for a large batch.
func (p *supervisor) acquireBytes(ctx context.Context, kind hook.Kind, size int) (release func(), err error) {
	if kind != hook.Authenticate {
		return func() { p.large.release(size) }, p.large.acquire(ctx, size)
	}
	if err := p.largeLogins.acquire(ctx, size); err != nil {
		return nil, err
	}
	if err := p.large.acquire(ctx, size); err != nil {
		p.largeLogins.release(size)
		return nil, err
	}
	return func() {
		p.large.release(size)
		p.largeLogins.release(size)
	}, nil
}
