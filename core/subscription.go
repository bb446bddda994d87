package core

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio/memory"
)

// Subscription receives messages inside the process. It is a clean session with a QoS 1 subscription, and has the
// same limits as any client: if it falls too far behind, it loses QoS 0 messages or is disconnected.
//
// Only one goroutine at a time may call Next. Any goroutine may call Close.
type Subscription struct {
	conn   net.Conn
	reader *mqtt.Reader
}

const inProcessAddress = "in-process"

// Subscribe subscribes to a topic filter, which may be a shared subscription. Retained messages are delivered first.
func (b *Broker) Subscribe(ctx context.Context, filter string) (*Subscription, error) {
	if err := mqtt.CheckFilter(filter); err != nil {
		return nil, fmt.Errorf("subscribe: %w", err)
	}
	conn, err := b.dial()
	if err != nil {
		return nil, err
	}
	s := &Subscription{conn, mqtt.NewReader(conn, 4096)}
	if err := s.open(ctx, filter); err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to %.100q: %w", filter, err), s.Close())
	}
	return s, nil
}

func (b *Broker) dial() (net.Conn, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return nil, ErrClosed
	}
	if b.inProcess == nil {
		b.inProcess = memory.New(1)
		if _, err := b.inProcess.Listen("", inProcessAddress, b.engine.Use(b.inProcess, broker.Access{Embedded: true})(&broker.Listener{Name: inProcessAddress})); err != nil {
			return nil, err
		}
	}
	return b.inProcess.Dial(inProcessAddress)
}

func (s *Subscription) open(ctx context.Context, filter string) error {
	connect := mqtt.Connect{Version: mqtt.V5, CleanStart: true}
	subscribe := mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: filter, QoS: 1}}}
	if _, err := s.conn.Write(subscribe.Append(connect.Append(nil), mqtt.V5)); err != nil {
		return err
	}
	var connack mqtt.Connack
	if err := s.read(ctx, connack.Decode); err != nil {
		return err
	}
	if connack.Reason.Failed() {
		return reasonError(connack.Reason, connack.Properties)
	}
	var suback mqtt.Suback
	if err := s.read(ctx, suback.Decode); err != nil {
		return err
	}
	if suback.Reasons[0].Failed() {
		return reasonError(suback.Reasons[0], suback.Properties)
	}
	return nil
}

// Next waits for the next message. Any error other than that of ctx means that the subscription has ended. The error
// is [ErrClosed] if the broker has been closed.
func (s *Subscription) Next(ctx context.Context) (Message, error) {
	var p mqtt.Publish
	if err := s.read(ctx, p.Decode); err != nil {
		return Message{}, err
	}
	if p.QoS > 0 {
		// A failure here means that the session has ended, which the next read reports.
		_, _ = s.conn.Write((&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID}).Append(nil, mqtt.V5))
	}
	return Message{string(p.Topic), bytes.Clone(p.Payload), p.QoS, p.Retain, bytes.Clone(p.Properties)}, nil
}

// read decodes the next packet. If that is a DISCONNECT from the broker, it returns the reason as an error.
func (s *Subscription) read(ctx context.Context, decode func(mqtt.Version, mqtt.Header, []byte) error) error {
	if !s.reader.Ready() {
		defer context.AfterFunc(ctx, func() { _ = s.conn.SetReadDeadline(time.Unix(1, 0)) })()
	}
	for {
		h, packet, err := s.reader.Next()
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded): // set when this call's context, or an earlier call's, ended
			_ = s.conn.SetReadDeadline(time.Time{})
			if ctx.Err() != nil {
				return ctx.Err()
			}
		case err != nil:
			return fmt.Errorf("the subscription has ended: %w", err)
		case h.Type == mqtt.DISCONNECT:
			return s.onDisconnect(h, packet)
		default:
			return decode(mqtt.V5, h, packet)
		}
	}
}

func (s *Subscription) onDisconnect(h mqtt.Header, packet []byte) error {
	var p mqtt.Disconnect
	if err := errors.Join(p.Decode(mqtt.V5, h, packet), s.Close()); err != nil {
		return err
	}
	if p.Reason == mqtt.ServerShuttingDown {
		return ErrClosed
	}
	return reasonError(p.Reason, p.Properties)
}

func reasonError(reason mqtt.Reason, props mqtt.Properties) error {
	why, _ := props.Get(mqtt.ReasonString)
	return &mqtt.Error{Reason: reason, Detail: string(why.Value)}
}

// Close ends the subscription.
func (s *Subscription) Close() error { return s.conn.Close() }
