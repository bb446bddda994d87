package process

import (
	"context"
	"errors"
	"fmt"

	"github.com/weirmq/weir/sdk/go/wire"
)

// batch is some calls of one Run. It holds a slot of its session from admit until the plugin has
// answered it, which may be long after the Run has given up, or until it is withdrawn unsent.
type batch struct {
	id          uint64
	calls, size int
	login       bool
	done        chan struct{} // closed with the last answer

	// The session's mutex guards the rest, once the batch is queued.
	encoded   []byte // nil once it is sent or withdrawn
	sentAt    int    // in the watchdog's ticks
	answered  int
	answers   [][]byte
	abandoned bool
}

// errUnsent tells that a process ended before it got a batch, which so can go to the next one.
var errUnsent = errors.New("the batch was not sent")

// admit takes a slot. Logins cannot take all: they are the likeliest to be slow, and anyone can cause them.
func (s *session) admit(ctx context.Context, b *batch) error {
	if b.login {
		if err := put(ctx, s, s.logins, struct{}{}); err != nil {
			return err
		}
	}
	err := put(ctx, s, s.slots, struct{}{})
	if err != nil && b.login {
		<-s.logins
	}
	return err
}

func (s *session) release(b *batch) {
	if <-s.slots; b.login {
		<-s.logins
	}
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

// await sends an admitted batch, and returns its answers, or those that have come by an error.
func (s *session) await(ctx context.Context, b *batch) ([][]byte, error) {
	err := put(ctx, s, s.out, piece{batch: b})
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
		s.release(b)
	case len(answers) == b.calls:
		err = nil
	case errors.Is(err, errUnsent): // it may have had effects, or be what killed the plugin
		err = errors.New("the plugin stopped before it answered")
	}
	return answers, err
}

// maxPieces bounds what waits to be sent.
const maxPieces = 1024

// piece is something to send: a batch, a reply, or if it is neither a ping.
type piece struct {
	batch *batch
	reply *wire.Reply
}

// take returns a batch's encoding for sending, or nil if it has been withdrawn.
func (s *session) take(b *batch) (encoded []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil || b.encoded == nil {
		return nil
	}
	encoded, b.encoded, b.sentAt = b.encoded, nil, s.ticks
	s.pending[b.id] = b
	return encoded
}

// collect hands answers to their batch.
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
		s.release(b)
		close(b.done)
	}
	return nil
}
