// Package client is the MQTT client behind weir pub and weir sub. It makes one connection to any
// broker, and turns every refusal into an error with the broker's reason.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/dial"
)

// farewell is how long the last packets get, once the work is done or interrupted.
const farewell = 2 * time.Second

// Client is a connection to a broker, for one goroutine.
type Client struct {
	link    *link
	version mqtt.Version
	connack mqtt.Connack
	pongs   int
	release func() bool
}

// Dial connects. With a Version of 0 in connect it speaks MQTT 5, or 3.1.1 if the broker refuses that.
// Shortly after ctx ends, the connection is cut.
func Dial(ctx context.Context, address dial.Address, config *tls.Config, connect mqtt.Connect) (*Client, error) {
	chosen := connect.Version != 0
	connect.Version = cmp.Or(connect.Version, mqtt.V5)
	c, err := attempt(ctx, address, config, connect)
	if r, ok := errors.AsType[*refusal](err); ok && r.reason == mqtt.UnsupportedProtocolVersion && !chosen {
		connect.Version = mqtt.V311
		c, err = attempt(ctx, address, config, connect)
	}
	if err != nil {
		return nil, fmt.Errorf("connect to %v: %w", address, cmp.Or(context.Cause(ctx), err))
	}
	return c, nil
}

func attempt(ctx context.Context, address dial.Address, config *tls.Config, connect mqtt.Connect) (*Client, error) {
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conn, err := address.Dial(limited, config)
	if err != nil {
		return nil, err
	}
	c := &Client{link: newLink(conn), version: connect.Version}
	if err := c.greet(ctx, connect); err != nil {
		c.link.close()
		return nil, err
	}
	c.release = context.AfterFunc(ctx, func() { time.AfterFunc(farewell, func() { _ = conn.Close() }) })
	return c, nil
}

func (c *Client) greet(ctx context.Context, connect mqtt.Connect) error {
	if c.version != mqtt.V5 && connect.Password != nil && connect.Username == nil {
		connect.Username = []byte{} // 3.x has no password without one
	}
	_ = c.link.send(connect.Append(nil)) // if that fails, what there is to read says why
	p, err := c.next(ctx)
	switch {
	case errors.Is(err, dial.ErrClosed):
		return fmt.Errorf("%w without an answer; check that the port is for this scheme and MQTT %v", err, c.version)
	case err != nil:
		return err
	case p.Type != mqtt.CONNACK:
		return errors.New("the answer is not MQTT; check the port and the scheme")
	}
	form := c.version
	if form == mqtt.V5 && p.Size-p.Len == 2 { // a 3.x broker refuses in its own form
		form = mqtt.V311
	}
	if err := c.connack.Decode(form, p.Header, p.data); err != nil {
		return explain(err)
	}
	if c.connack.Reason.Failed() {
		return &refusal{"refused the connection", c.connack.Reason, c.connack.Properties}
	}
	// [MQTT-3.2.2-21]. Pings also show that the broker is there, so they go on if it needs none.
	seconds := cmp.Or(c.connack.Properties.Int(mqtt.ServerKeepAlive, uint32(connect.KeepAlive)), 60)
	c.link.pingEvery(time.Duration(seconds) * time.Second)
	return nil
}

// Close says goodbye and lets the broker close first: a close with input unread is a reset, which can
// destroy the last acknowledgements on their way.
func (c *Client) Close() {
	defer c.link.close()
	c.release()
	defer time.AfterFunc(farewell, func() { _ = c.link.conn.Close() }).Stop()
	for err := c.link.send(new(mqtt.Disconnect).Append(nil, c.version)); err == nil; {
		err = (<-c.link.packets).err
	}
}

func (c *Client) next(ctx context.Context) (packet, error) {
	select {
	case p := <-c.link.packets:
		return p, c.notice(p)
	case <-ctx.Done():
		return packet{}, context.Cause(ctx)
	}
}

// notice takes in what a packet says about the connection itself.
func (c *Client) notice(p packet) error {
	switch {
	case p.err != nil:
		return p.err
	case p.Type == mqtt.PINGRESP:
		c.pongs++
	case p.Type == mqtt.DISCONNECT:
		var d mqtt.Disconnect
		if err := d.Decode(c.version, p.Header, p.data); err != nil {
			return explain(err)
		}
		return &refusal{"ended the connection", d.Reason, d.Properties}
	}
	return nil
}

type appender interface {
	Append([]byte, mqtt.Version) []byte
}

func (c *Client) send(p appender) error { return c.lastWord(c.link.send(p.Append(nil, c.version))) }

// lastWord replaces the error of a write to a closed connection with the reason that the broker left, if any.
func (c *Client) lastWord(err error) error {
	if !errors.Is(err, dial.ErrClosed) {
		return err
	}
	for {
		if err := c.notice(<-c.link.packets); err != nil {
			return err
		}
	}
}

// refusal is a broker's no.
type refusal struct {
	action     string
	reason     mqtt.Reason
	properties mqtt.Properties
}

func (r *refusal) Error() string {
	text := fmt.Sprintf("the broker %s: %v", r.action, r.reason)
	if detail, ok := r.properties.Get(mqtt.ReasonString); ok {
		text += fmt.Sprintf(" (%.500q)", detail.Value)
	}
	return text
}
