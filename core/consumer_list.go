package core

import (
	"context"

	"github.com/weirmq/weir/internal/adminapi"
)

// ConsumerInfo describes a durable consumer.
type ConsumerInfo struct {
	Name, Kind string
	Filters    []string
	// Stopped is set if no [Consumer] has the name, at any node.
	Stopped bool
	// Backlog and Parked count its messages.
	Backlog, Parked int64
}

// Consumers returns all durable consumers, in the order of their names.
func (b *Broker) Consumers(ctx context.Context) (list []ConsumerInfo, err error) {
	err = b.untilClosed(ctx, func(ctx context.Context) error {
		found, err := b.engine.AllConnectors(ctx)
		for _, c := range found {
			list = append(list, ConsumerInfo{c.Name, c.Kind, c.Filters, c.State == adminapi.ConnectorStopped, c.Backlog, c.Parked})
		}
		return err
	})
	return list, err
}

// RetireConsumer removes the filters of a stopped consumer, so that it collects no more messages. Its backlog stays.
func (b *Broker) RetireConsumer(ctx context.Context, name string) error {
	if err := b.untilClosed(ctx, func(ctx context.Context) error { return b.engine.ClientAdmin().CheckStopped(ctx, name) }); err != nil {
		return err
	}
	c, err := b.startConsumer(ConsumerConfig{Name: name}, true)
	if err != nil {
		return err
	}
	defer c.Close()
	return c.Declared(ctx)
}

// DeleteConsumer deletes a stopped consumer, with its backlog and its parked messages.
func (b *Broker) DeleteConsumer(ctx context.Context, name string) error {
	return b.untilClosed(ctx, func(ctx context.Context) error { return b.engine.ClientAdmin().DeleteConnector(ctx, name) })
}
