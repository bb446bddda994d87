package connector

import (
	"context"

	"github.com/weirmq/weir/core"
)

// Sink is a system that messages are written to in batches, such as a database.
type Sink interface {
	// Describe returns the kind of sink, such as "postgres", and its address without any secret.
	Describe() (kind, target string)
	// Open connects to the system. consumerID differs for every consumer of every broker, and stays the same for as long
	// as the consumer's backlog exists. A sink that records its position uses it as the key.
	Open(ctx context.Context, consumerID string) (Writer, error)
}

// Writer is a connection to a [Sink]. One goroutine at a time uses it. No error may contain a secret.
type Writer interface {
	// Write returns nil once the system has durably taken the whole batch.
	//
	// If the error is a [*Refusal], the messages are written again in smaller batches, until the refused message is alone.
	// That one is parked. Any other error is an outage: the writer is closed, and the next writer gets the messages again.
	Write(ctx context.Context, batch []core.Delivery) error
	// Ping is called while there is nothing to write, so that an outage shows before the next message.
	Ping(ctx context.Context) error
	Close()
}

// Refusal is the error for a batch with a message that the system will never take, however often it is tried.
type Refusal struct{ Cause error }

func (r *Refusal) Error() string { return r.Cause.Error() }
func (r *Refusal) Unwrap() error { return r.Cause }
