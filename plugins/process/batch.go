package process

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/weirmq/weir/internal/hookslots"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/wire"
)

// batch is a group of calls from one Run that are sent together. It takes a slot of its session in
// acquireSlot. The slot is released when the batch is withdrawn unsent, or when the plugin has
// answered every call, which may be long after Run has timed out.
type batch struct {
	id          uint64
	calls, size int
	slot        hookslots.Slot
	deadline    time.Time     // for the answers
	done        chan struct{} // closed when the last answer arrives

	// Once the batch is queued, the session's mutex guards the fields below.
	encoded   []byte // nil once the batch is sent or withdrawn
	sentAt    int    // in the watchdog's ticks
	answered  int
	answers   [][]byte
	abandoned bool
}

// errUnsent means that the process ended before the batch was sent, so the batch can safely be sent
// to the next process.
var errUnsent = errors.New("the batch was not sent")

// acquireSlot waits for a slot for the batch, whose first call is c. It does not use the timeout of an attempt, since a
// call may wait for as long as the plugin answers others.
func (s *session) acquireSlot(b *batch, c *plugins.Call) (err error) {
	b.slot, err = s.slots.Acquire(c.Context(), &c.Call)
	switch {
	case errors.Is(err, hookslots.ErrClosed):
		return errUnsent
	case errors.Is(err, hookslots.ErrStalled):
		return context.DeadlineExceeded
	}
	return err
}

func put[T any](ctx context.Context, s *session, queue chan<- T, item T) error {
	select {
	case queue <- item:
		return nil
	case <-s.ctx.Done():
		return errUnsent
	case <-ctx.Done():
		return ctx.Err()
	}
}

// await sends a batch that has a slot, and waits for its answers. On an error, it returns the
// answers that have arrived so far.
func (s *session) await(ctx context.Context, b *batch) ([][]byte, error) {
	err := put(ctx, s, s.out, outgoing{batch: b})
	if err == nil {
		select {
		case <-b.done:
			return b.answers, nil
		case <-s.ctx.Done():
			err = errUnsent
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	answers := b.answers
	b.answers, b.abandoned = nil, true
	switch {
	case b.encoded != nil:
		b.encoded = nil
		b.slot.Release(false)
	case len(answers) == b.calls:
		err = nil
	case errors.Is(err, errUnsent): // do not resend: the batch may have had effects, or have killed the plugin
		err = errors.New("the plugin stopped before it answered")
	}
	return answers, err
}

// afterBatch calls release once the plugin no longer works on a batch that nobody waits for any more. The plugin is not told
// of a cancellation, so it keeps a batch until it has answered, or until the batch's deadline.
func (s *session) afterBatch(b *batch, release func()) {
	s.mu.Lock()
	inPlugin := s.pending[b.id] != nil
	s.mu.Unlock()
	if !inPlugin {
		release()
		return
	}
	go func() {
		defer release()
		select {
		case <-b.done:
		case <-s.ctx.Done():
		case <-time.After(time.Until(b.deadline)):
		}
	}()
}

// maxOutgoing is the capacity of a session's send queue.
const maxOutgoing = 1024

// outgoing is an item in the send queue: a batch, a reply or, if both are nil, a ping.
type outgoing struct {
	batch *batch
	reply *wire.Reply
}

// markSent records that a batch is being sent, and returns its encoding. It returns nil if the
// batch has been withdrawn or the session has ended.
func (s *session) markSent(b *batch) (encoded []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil || b.encoded == nil {
		return nil
	}
	encoded, b.encoded, b.sentAt = b.encoded, nil, s.ticks
	s.pending[b.id] = b
	return encoded
}

// collect adds the answers in one part of a message to their batch.
func (s *session) collect(part []byte) error {
	id, answers, err := wire.SplitAnswers(part)
	if err != nil {
		return fmt.Errorf("it broke the protocol: %w", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.pending[id]
	if b == nil || b.answered+len(answers) > b.calls {
		return fmt.Errorf("it broke the protocol: it answered calls that batch %d does not have open", id)
	}
	s.answeredAt, b.answered = s.ticks, b.answered+len(answers)
	switch {
	case b.abandoned:
	case b.answers == nil:
		b.answers = answers
	default:
		b.answers = append(b.answers, answers...)
	}
	if b.answered == b.calls {
		delete(s.pending, b.id)
		b.slot.Release(time.Now().Before(b.deadline))
		close(b.done)
	}
	return nil
}
