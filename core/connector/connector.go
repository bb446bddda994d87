// Package connector runs bridges and sinks. Each is a durable consumer of a broker, and uses only the embedding API.
//
// The kinds of connector are in the packages below this one, so that a program links only those that it imports. A [Set] runs
// them, and starts each again after an outage.
package connector

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/asynclog"
)

// Config configures one connector.
type Config struct {
	// Consumer needs at least a Name, and for a sink the Filters. The driver fills in the rest that it depends on.
	Consumer core.ConsumerConfig
	Driver   Driver
	// Revision stands for all that the driver was made from. [Set.Apply] leaves a connector running if its Consumer and its
	// Revision are the same as before, unless Revision is empty.
	Revision string
}

// Driver is one kind of connector, with its settings. It belongs to one connector, whose calls of Run never overlap.
type Driver interface {
	// Configure sets the consumer's Kind and Target, and whatever else the driver depends on.
	Configure(*core.ConsumerConfig)
	// Run connects to the other side, and passes messages until that fails or ctx ends. It returns the cause, which may be a
	// [*Busy], and which must not contain a secret.
	Run(ctx context.Context, attempt *Attempt) error
}

// Attempt is one call of [Driver.Run]. Any goroutine may call its methods.
type Attempt struct {
	Broker *core.Broker
	// Session has its window closed at first. It is closed when Run has returned.
	Session *core.ConsumerSession

	runner     *runner
	progressed atomic.Bool
}

// Up reports that the other side is working. attrs go to the log, as in [slog.Logger.Info].
func (a *Attempt) Up(attrs ...any) { a.runner.up(attrs) }

// Ack is [core.ConsumerSession.Ack]. It also makes the wait after the next failure short again.
func (a *Attempt) Ack(packetIDs ...uint16) {
	a.Session.Ack(packetIDs...)
	a.progressed.Store(true)
}

// Park is [core.ConsumerSession.Park], with a line in the log.
func (a *Attempt) Park(ctx context.Context, d *core.Delivery, cause error) error {
	if err := a.Session.Park(ctx, d, cause); err != nil {
		return err
	}
	a.progressed.Store(true)
	a.runner.warn("message parked", asynclog.Text("topic", d.Topic, 200), slog.Any("cause", cause))
	return nil
}

// Warn reports a problem that is no outage. It goes to the log, and becomes the connector's last error.
func (a *Attempt) Warn(err error) {
	a.runner.consumer.NoteError(err)
	a.runner.warn("connector has a problem", slog.Any("cause", err))
}

// Busy is the error for an outage in which the other side has said when to try again.
type Busy struct {
	Cause      error
	RetryAfter time.Duration
}

func (b *Busy) Error() string { return b.Cause.Error() }
func (b *Busy) Unwrap() error { return b.Cause }
