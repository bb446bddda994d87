//go:build !wasm

package guest

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// The answers to a batch are sent early once they reach this size or this age. That limits memory,
// and a batch that times out does not lose the answers that it already has.
const (
	partBytes = 256 << 10
	partAge   = 5 * time.Millisecond
)

var errTooLate = errors.New("the time ran out before the call's turn")

// work answers a batch, and then waits for more batches, so that its grown stack is reused. The
// number of workers is bounded because the broker limits the number of unanswered batches.
func (s *session) work(batch []byte) {
	for ; ; batch = <-s.idle {
		s.run(batch)
	}
}

// run answers a batch's calls in order.
func (s *session) run(batch []byte) {
	id, timeout, calls, err := wire.SplitBatch(batch)
	if err != nil {
		exit(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	var (
		hooks  = s.hooks.Load()
		muted  = hook.AuthorizeReceive.Context(ctx)
		part   = wire.NewPart(id, min(len(batch), 16*len(calls)))
		since  = time.Now()
		client hook.Client
	)
	for i, encoded := range calls {
		both := &struct {
			call   hook.Call
			client hook.Client
		}{client: client}
		c := &both.call
		c.Client = &both.client
		if err := wire.DecodeCall(encoded, c); err != nil {
			exit(err)
		}
		client, c.Client.Attributes = *c.Client, slices.Clone(c.Client.Attributes)
		switch {
		case ctx.Err() != nil:
			part.Fail(errTooLate)
		case c.Kind.MayPublish():
			answer(ctx, hooks, c, &part)
		default:
			answer(muted, hooks, c, &part)
		}
		if i < len(calls)-1 && (part.Len() > partBytes || time.Since(since) > partAge) {
			s.out <- part.End()
			part, since = wire.NewPart(id, 0), time.Now()
		}
	}
	s.out <- part.End()
}

func answer(ctx context.Context, hooks *hook.Hooks, c *hook.Call, part *wire.Part) {
	was, m, p := c.Message, &c.Message, &c.Message.Properties
	m.Payload, p.CorrelationData, p.User = bytes.Clone(m.Payload), bytes.Clone(p.CorrelationData), slices.Clone(p.User)
	verdict, err := hooks.Invoke(ctx, c)
	if err != nil {
		part.Fail(err)
		return
	}
	part.Answer(c, verdict, c.Kind == hook.Transform && verdict.Decision <= hook.Allowed && !was.Equal(m))
}
