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

// closeTimeout is how long the last packets may take, after the work is done or interrupted.
const closeTimeout = 2 * time.Second

// Client is a connection to a broker. Only one goroutine may use it.
type Client struct {
	link                *link
	version             mqtt.Version
	connack             mqtt.Connack
	pongs               int
	stopWatchingContext func() bool
}

// Dial connects to a broker. If connect.Version is 0, it tries MQTT 5, and then 3.1.1 if the broker refuses 5. The
// connection is closed shortly after ctx ends.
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
	limited, cancel := context.WithTimeout(ctx, responseTimeout)
	defer cancel()
	conn, err := address.Dial(limited, config)
	if err != nil {
		return nil, err
	}
	c := &Client{link: newLink(conn), version: connect.Version}
	if err := c.handshake(ctx, connect); err != nil {
		c.link.close()
		return nil, err
	}
	c.stopWatchingContext = context.AfterFunc(ctx, func() { time.AfterFunc(closeTimeout, func() { _ = conn.Close() }) })
	return c, nil
}

func (c *Client) handshake(ctx context.Context, connect mqtt.Connect) error {
	if c.version != mqtt.V5 && connect.Password != nil && connect.Username == nil {
		connect.Username = []byte{} // MQTT 3.x allows no password without a user name
	}
	_ = c.link.send(connect.Append(nil)) // if the write fails, the next read gives the reason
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
	if form == mqtt.V5 && p.Size-p.Len == 2 { // a 3.x broker refuses MQTT 5 with a 3.x CONNACK
		form = mqtt.V311
	}
	if err := c.connack.Decode(form, p.Header, p.data); err != nil {
		return explain(err)
	}
	if c.connack.Reason.Failed() {
		return &refusal{"refused the connection", c.connack.Reason, c.connack.Properties}
	}
	// A Server Keep Alive overrides the client's [MQTT-3.2.2-21]. Pings also detect a dead broker, so the client sends
	// them even if the keep alive is 0.
	seconds := cmp.Or(c.connack.Properties.Int(mqtt.ServerKeepAlive, uint32(connect.KeepAlive)), 60)
	c.link.pingEvery(time.Duration(seconds) * time.Second)
	return nil
}

// Close sends a DISCONNECT, and waits for the broker to close the connection first. Closing a socket with unread input
// sends a TCP reset, which could discard the client's last acknowledgements before the broker reads them.
func (c *Client) Close() {
	defer c.link.close()
	c.stopWatchingContext()
	defer time.AfterFunc(closeTimeout, func() { _ = c.link.conn.Close() }).Stop()
	for err := c.link.send(new(mqtt.Disconnect).Append(nil, c.version)); err == nil; {
		err = (<-c.link.packets).err
	}
}

func (c *Client) next(ctx context.Context) (packet, error) {
	select {
	case p := <-c.link.packets:
		return p, c.handleControl(p)
	case <-ctx.Done():
		return packet{}, context.Cause(ctx)
	}
}

// handleControl handles the input that concerns the connection itself: a read error, a PINGRESP or a DISCONNECT.
func (c *Client) handleControl(p packet) error {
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

func (c *Client) send(p appender) error {
	return c.explainWriteError(c.link.send(p.Append(nil, c.version)))
}

// explainWriteError replaces the error of a write to a closed connection with the reason in the broker's DISCONNECT, or
// else with the error that ended the reading.
func (c *Client) explainWriteError(err error) error {
	if !errors.Is(err, dial.ErrClosed) {
		return err
	}
	for {
		if err := c.handleControl(<-c.link.packets); err != nil {
			return err
		}
	}
}

// refusal is the error for a packet in which the broker refuses a request or ends the connection.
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
