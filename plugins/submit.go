package plugins

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weirmq/weir/internal/hookslots"
	"github.com/weirmq/weir/sdk/go/hook"
)

// maxBatches limits the number of goroutines that wait for plugins. It applies to logins and to other batches
// separately, so that a storm of logins cannot make the calls of connected clients fail.
const maxBatches = 1 << 16

// retireDelay is how long calls may still wait for plugins that Set has replaced. They then start again with the new
// plugins. Otherwise Set would wait for a queue of any length, and an old password file or ACL would decide all its calls.
const retireDelay = 5 * time.Second

var errCancelled = fmt.Errorf("%w: the call was cancelled", ErrUnavailable)

// Submit answers the calls in order on another goroutine, which then calls done. Each call must be
// new, or a call for which Try has reported false.
func (ch *Chain) Submit(calls []*Call, done func()) {
	ch.SubmitContext(context.Background(), calls, done)
}

// SubmitContext is like Submit. When ctx ends, the calls that are not answered yet fail with
// [ErrUnavailable], and no further plugin is asked about them. done is called in any case.
func (ch *Chain) SubmitContext(ctx context.Context, calls []*Call, done func()) {
	count := &ch.batches
	if len(calls) == 1 && calls[0].Kind == hook.Authenticate {
		count = &ch.logins
	}
	admitted := count.Add(1) <= maxBatches
	go func() {
		if admitted {
			ch.runBatch(ctx, calls)
		} else {
			for _, c := range calls {
				c.fail(fmt.Errorf("%w: %d clients are waiting for plugins", ErrUnavailable, maxBatches))
			}
		}
		count.Add(-1)
		done()
	}()
}

// runBatch answers the calls. A call whose plugins are retired before its turn starts again with the current plugins.
func (ch *Chain) runBatch(ctx context.Context, calls []*Call) {
	for len(calls) > 0 {
		l := ch.acquire()
		ch.run(hookslots.WithRetirement(ctx, l.retired), l, calls)
		l.users.Done()
		if ch.current.Load() == l {
			return
		}
		calls = slices.DeleteFunc(slices.Clone(calls), func(c *Call) bool { return !errors.Is(c.Err, hookslots.ErrRetired) })
	}
}

// run advances all the calls together, one step at a time, so that each plugin gets them as one batch.
func (ch *Chain) run(ctx context.Context, l *chainSnapshot, calls []*Call) {
	for _, c := range calls {
		if c.asked == 0 || c.generation != l.generation {
			c.rewind()
			c.begin(l)
		}
	}
	batch := make([]*Call, 0, len(calls))
	for i := range l.steps {
		s := &l.steps[i]
		for _, c := range calls {
			if c.next <= i && c.nextStep(l) == s {
				batch = append(batch, c)
			}
		}
		if len(batch) > 0 {
			ch.runStep(ctx, s, batch)
		}
		batch = batch[:0]
	}
}

// runStep asks one plugin about a batch. A call that was cancelled, or that has to start again with new plugins, is not
// the plugin's failure, and is left out of its statistics.
func (ch *Chain) runStep(ctx context.Context, s *step, batch []*Call) {
	if ctx.Err() != nil {
		for _, c := range batch {
			c.fail(errCancelled)
		}
		return
	}
	for _, c := range batch {
		c.ctx = ctx
	}
	took := s.runTimed(batch)
	cancelled, answered := ctx.Err() != nil, 0
	for _, c := range batch {
		c.ctx = nil
		switch {
		case cancelled && c.Err != nil:
			c.fail(errCancelled)
		case errors.Is(c.Err, hookslots.ErrRetired):
			c.fail(c.Err)
		default:
			ch.applyAnswer(c, s)
			answered++
		}
	}
	if answered > 0 {
		s.meter.latency.Observe(took, answered)
	}
}
