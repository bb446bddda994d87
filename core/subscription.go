package core

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/mqtt"
)

// Subscription receives messages inside the process. It is a clean session with a QoS 1 subscription, and has the
// same limits as any client: if it falls too far behind, it loses QoS 0 messages or is disconnected. A [Consumer] keeps its
// messages on disk instead.
//
// Only one goroutine at a time may call Next. Any goroutine may call Close.
type Subscription struct{ conn *inProcessConn }

// Subscribe subscribes to a topic filter, which may be a shared subscription. Retained messages are delivered first.
func (b *Broker) Subscribe(ctx context.Context, filter string) (*Subscription, error) {
	if err := mqtt.CheckFilter(filter); err != nil {
		return nil, fmt.Errorf("subscribe: %w", err)
	}
	conn, _, err := b.connect(ctx, inProcessAddress, mqtt.Connect{CleanStart: true}, 4096)
	if err == nil {
		subscribe := mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: filter, QoS: 1}}}
		if err = conn.request(ctx, subscribe.Append(nil, mqtt.V5)); err == nil {
			return &Subscription{conn}, nil
		}
		err = errors.Join(err, conn.Close())
	}
	if err == ErrClosed { //nolint:errorlint // callers may compare it
		return nil, err
	}
	return nil, fmt.Errorf("subscribe to %.100q: %w", filter, err)
}

// Next waits for the next message. Any error other than that of ctx means that the subscription has ended. The error
// is [ErrClosed] if the broker has been closed.
func (s *Subscription) Next(ctx context.Context) (Message, error) {
	var p mqtt.Publish
	if err := s.conn.read(ctx, p.Decode); err != nil {
		return Message{}, err
	}
	if p.QoS > 0 {
		// A failure here means that the session has ended, which the next read reports.
		_, _ = s.conn.Write((&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID}).Append(nil, mqtt.V5))
	}
	return Message{string(p.Topic), bytes.Clone(p.Payload), p.QoS, p.Retain, bytes.Clone(p.Properties)}, nil
}

// Close ends the subscription.
func (s *Subscription) Close() error { return s.conn.Close() }
