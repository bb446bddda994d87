package core

import (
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

// The addresses of the listeners inside the process, for subscriptions and for durable consumers.
const (
	inProcessAddress = "in-process"
	consumerAddress  = "connectors"
)

// inProcessConn is an MQTT 5 connection to the broker from inside the process.
type inProcessConn struct {
	net.Conn
	reader *mqtt.Reader
}

// listenInProcess starts the driver for in-process connections. It runs once, at the first need.
func (b *Broker) listenInProcess() (*memory.Driver, error) {
	driver := memory.New(1)
	accept := b.engine.Use(driver, broker.Access{Embedded: true})
	for _, name := range []string{inProcessAddress, consumerAddress} {
		if _, err := driver.Listen("", name, accept(&broker.Listener{Name: name, Consumers: name == consumerAddress})); err != nil {
			return nil, err
		}
	}
	return driver, nil
}

// connect opens an in-process connection, and waits for its CONNACK. bufferSize is the initial size of its read buffer.
func (b *Broker) connect(ctx context.Context, address string, connect mqtt.Connect, bufferSize int) (*inProcessConn, mqtt.Connack, error) {
	c := new(inProcessConn)
	var connack mqtt.Connack
	if err := b.whileOpen(func() error {
		driver, err := b.inProcess()
		if err == nil {
			c.Conn, err = driver.Dial(address)
		}
		return err
	}); err != nil {
		return nil, connack, err
	}
	c.reader, connect.Version = mqtt.NewReader(c.Conn, bufferSize), mqtt.V5
	_, err := c.Write(connect.Append(nil))
	if err == nil {
		err = c.read(ctx, connack.Decode)
	}
	if err == nil && connack.Reason.Failed() {
		err = reasonError(connack.Reason, connack.Properties)
	}
	if err != nil {
		return nil, connack, errors.Join(err, c.Close())
	}
	return c, connack, nil
}

// request sends a SUBSCRIBE or an UNSUBSCRIBE, and returns an error if any part is refused. It discards the packets that come
// before the answer.
func (c *inProcessConn) request(ctx context.Context, packet []byte) error {
	if _, err := c.Write(packet); err != nil {
		return err
	}
	for {
		h, packet, err := c.next(ctx)
		if err != nil {
			return err
		}
		if h.Type != mqtt.SUBACK && h.Type != mqtt.UNSUBACK {
			continue
		}
		var ack mqtt.Suback
		err = ack.Decode(mqtt.V5, h, packet)
		for _, reason := range ack.Reasons {
			if reason.Failed() {
				return reasonError(reason, ack.Properties)
			}
		}
		return err
	}
}

// read decodes the next packet.
func (c *inProcessConn) read(ctx context.Context, decode func(mqtt.Version, mqtt.Header, []byte) error) error {
	h, packet, err := c.next(ctx)
	if err != nil {
		return err
	}
	return decode(mqtt.V5, h, packet)
}

// next returns the next packet, which is valid until the next call. If that is a DISCONNECT, next returns its reason as an
// error.
func (c *inProcessConn) next(ctx context.Context) (mqtt.Header, []byte, error) {
	if !c.reader.Ready() {
		defer context.AfterFunc(ctx, func() { _ = c.SetReadDeadline(time.Unix(1, 0)) })()
	}
	for {
		h, packet, err := c.reader.Next()
		switch {
		case err == nil && h.Type == mqtt.DISCONNECT:
			return h, nil, c.onDisconnect(h, packet)
		case err == nil:
			return h, packet, nil
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return h, nil, fmt.Errorf("the subscription has ended: %w", err)
		}
		_ = c.SetReadDeadline(time.Time{}) // it was set when this call's context, or an earlier call's, ended
		if ctx.Err() != nil {
			return h, nil, ctx.Err()
		}
	}
}

func (c *inProcessConn) onDisconnect(h mqtt.Header, packet []byte) error {
	var p mqtt.Disconnect
	if err := errors.Join(p.Decode(mqtt.V5, h, packet), c.Close()); err != nil {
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
