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

// Run sends the calls as one batch, or if they are large as one batch after another. No other
// goroutine sees a call: it is encoded here, and its answer is applied here.
func (p *supervisor) Run(calls []*plugins.Call) {
	n := int64(len(calls))
	defer p.calls.Add(-n)
	if total := p.calls.Add(n); total > int64(p.options.MaxCalls) && total > n {
		fail(calls, fmt.Errorf("%w: %d calls are waiting for the plugin", plugins.ErrUnavailable, total-n))
		return
	}
	// The client chooses how many calls there are, so time runs out only if none is answered in it.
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

// attempt answers calls for as long as the time limit, and returns those that are left.
func (p *supervisor) attempt(calls []*plugins.Call) (left []*plugins.Call, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), p.options.Timeout)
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

// session waits for a process to be up.
func (p *supervisor) session(ctx context.Context) (*session, error) {
	for {
		now := p.current.Load()
		if now.session != nil && now.session.ctx.Err() == nil {
			return now.session, ctx.Err()
		}
		select {
		case <-now.changed:
		case <-p.life.Done():
			return nil, errClosed
		case <-ctx.Done():
			if now.cause == nil {
				return nil, errors.New("the plugin is down")
			}
			return nil, fmt.Errorf("the plugin is down: %s", now.cause.Error())
		}
	}
}

// batchBytes bounds a batch of more than one call.
const batchBytes = 64 << 10

// cut returns the first calls that fit a batch, and at least one.
func cut(calls []*plugins.Call) (first []*hook.Call, size int) {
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

// exchange answers as many of the first calls as go in one batch, and returns how many it did.
func (p *supervisor) exchange(ctx context.Context, s *session, calls []*plugins.Call) (int, error) {
	first, size := cut(calls)
	if !s.fits(size) {
		calls[0].Err = fmt.Errorf("the call takes %d bytes, and the plugin accepts messages of up to %d", size, s.maxMessage)
		return 1, nil
	}
	b := &batch{id: p.lastBatch.Add(1), calls: len(first), size: size, login: first[0].Kind == hook.Authenticate, done: make(chan struct{})}
	if size > batchBytes {
		if b.login {
			if err := p.largeLogins.take(ctx, size); err != nil {
				return 0, err
			}
			defer p.largeLogins.give(size)
		}
		if err := p.large.take(ctx, size); err != nil {
			return 0, err
		}
		defer p.large.give(size)
	}
	if err := s.admit(ctx, b); err != nil {
		return 0, err
	}
	deadline, _ := ctx.Deadline()
	var err error
	if b.encoded, err = wire.EncodeBatch(b.id, time.Until(deadline), first, size); err != nil {
		s.release(b)
		fail(calls[:b.calls], fmt.Errorf("the call cannot be sent: %w", err))
		return b.calls, nil
	}
	answers, err := s.await(ctx, b)
	for i, answer := range answers {
		c := calls[i]
		c.Verdict, c.Err = wire.ApplyAnswer(answer, &c.Call)
		if c.Err != nil && time.Until(deadline) <= 0 { // the hook has only passed on its context's end
			return i, context.DeadlineExceeded
		}
	}
	return len(answers), err
}
