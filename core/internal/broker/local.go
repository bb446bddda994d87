package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// Publish routes a message from the program that embeds the broker, which may also use $SYS.
// It returns once what had to be stored is on disk.
func (b *Broker) Publish(ctx context.Context, p *mqtt.Publish) error {
	if what, reason := b.vetTopic(p.Topic); reason != mqtt.Success && what != reservedTopic {
		return errors.New(b.refusal(what))
	}
	if size := p.Size(mqtt.V5); size > b.limits.MaxPacketSize {
		return fmt.Errorf("the message takes %d bytes; the limit is %d", size, b.limits.MaxPacketSize)
	}
	if b.store.Congested() {
		if err := b.await(ctx, b.store.Last()); err != nil {
			return err
		}
	}
	now := b.now().wall
	m := store.Message{Topic: p.Topic, Payload: p.Payload, QoS: p.QoS, Retain: p.Retain}
	takeProperties(&m, nil, p.Properties, now)
	result := b.routeOffLoop(&m, &origin{}, now)
	if result.reason != mqtt.Success {
		b.reporter.report(result.refusal, b.refusal(result.refusal))
		return errors.New(b.refusal(result.refusal))
	}
	return b.await(ctx, result.lsn)
}

type signal chan struct{}

func (s signal) Wake() { close(s) }

func (b *Broker) await(ctx context.Context, lsn store.LSN) error {
	if lsn <= b.store.Durable() {
		return nil
	}
	done := make(signal)
	b.store.Notify(lsn, done)
	select {
	case <-done:
		return nil
	case <-b.store.Failed():
		return errors.New("the store has failed")
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Ready returns why the broker is refusing some or all work, or nil.
func (b *Broker) Ready() error {
	select {
	case <-b.store.Failed():
		return errors.New("the store has failed")
	default:
	}
	switch {
	case b.stopping.Load():
		return errors.New("the broker is shutting down")
	case b.store.Full():
		return errors.New("the disk is nearly full")
	}
	return nil
}
