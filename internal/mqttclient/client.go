// Package mqttclient is the MQTT client behind weir pub, weir sub and the bridges. It makes one connection to any broker, and
// turns every refusal into an error with the broker's reason.
package mqttclient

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

// Client is a connection to a broker. Only one goroutine may use it, but any may call Write and Abort.
type Client struct {
	link    *link
	version mqtt.Version
	bridge  bool
	connack mqtt.Connack
	// arrived has the packets that the link has read, and Next has yet to return.
	arrived             []Packet
	pongs               int
	stopWatchingContext func() bool
}

// Dialer says how to reach a broker.
type Dialer struct {
	Address dial.Address
	// TLS may be nil.
	TLS *tls.Config
	// Timeout is how long the broker may take to accept the connection. It may later take that long over a read or a write, in
	// addition to the keep alive. 0 means 30 seconds.
	Timeout time.Duration
}

// Dial connects to the broker. If connect.Version is 0, it tries MQTT 5, and then 3.1.1 if the broker refuses 5. If the broker
// refuses connect.Bridge, it tries without. The connection is closed shortly after ctx ends.
func (d Dialer) Dial(ctx context.Context, connect mqtt.Connect) (*Client, error) {
	chosen := connect.Version != 0
	connect.Version, d.Timeout = cmp.Or(connect.Version, mqtt.V5), cmp.Or(d.Timeout, 30*time.Second)
	for {
		c, err := d.attempt(ctx, connect)
		switch unsupported := Reason(err) == mqtt.UnsupportedProtocolVersion; {
		case err == nil:
			return c, nil
		case unsupported && connect.Version == mqtt.V5 && !chosen:
			connect.Version = mqtt.V311
		case unsupported && connect.Version != mqtt.V5 && connect.Bridge:
			connect.Bridge = false
		default:
			return nil, fmt.Errorf("connect to %v: %w", d.Address, cmp.Or(context.Cause(ctx), err))
		}
	}
}

func (d Dialer) attempt(ctx context.Context, connect mqtt.Connect) (*Client, error) {
	limited, cancel := context.WithTimeout(ctx, d.Timeout)
	defer cancel()
	conn, err := d.Address.Dial(limited, d.TLS)
	if err != nil {
		return nil, err
	}
	c := &Client{link: newLink(conn, d.Timeout), version: connect.Version, bridge: connect.Bridge}
	if err := c.handshake(ctx, connect); err != nil {
		c.link.close()
		return nil, err
	}
	c.stopWatchingContext = context.AfterFunc(ctx, func() { time.AfterFunc(closeTimeout, c.Abort) })
	return c, nil
}

// Version returns the version of MQTT that the broker has accepted.
func (c *Client) Version() mqtt.Version { return c.version }

// Bridge reports whether the broker has accepted the CONNECT with its Bridge set.
func (c *Client) Bridge() bool { return c.bridge }

// Connack returns the broker's CONNACK.
func (c *Client) Connack() *mqtt.Connack { return &c.connack }

func (c *Client) handshake(ctx context.Context, connect mqtt.Connect) error {
	if c.version != mqtt.V5 && connect.Password != nil && connect.Username == nil {
		connect.Username = []byte{} // MQTT 3.x allows no password without a user name
	}
	_ = c.link.send(connect.Append(nil)) // if the write fails, the next read gives the reason
	p, err := c.Next(ctx)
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
	if err := c.connack.Decode(form, p.Header, p.Data); err != nil {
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
	defer time.AfterFunc(closeTimeout, c.Abort).Stop()
	for err := c.link.send(new(mqtt.Disconnect).Append(nil, c.version)); err == nil; {
		packets := <-c.link.packets
		err = packets[len(packets)-1].err
	}
}

// Abort ends the connection without a DISCONNECT, so that the broker publishes the will. The caller must still call Close.
func (c *Client) Abort() { _ = c.link.conn.Close() }

// Next returns the next packet. If that is a DISCONNECT, the error has its reason.
func (c *Client) Next(ctx context.Context) (Packet, error) {
	if !c.Ready() {
		select {
		case c.arrived = <-c.link.packets:
		case <-ctx.Done():
			return Packet{}, context.Cause(ctx)
		}
	}
	p := c.arrived[0]
	c.arrived = c.arrived[1:]
	return p, c.handleControl(p)
}

// Ready reports whether Next would return at once.
func (c *Client) Ready() bool { return len(c.arrived) > 0 }

// Write sends encoded packets.
func (c *Client) Write(packets []byte) error { return c.link.send(packets) }

// Ping sends a PINGREQ. answered reports whether Next has returned its PINGRESP.
func (c *Client) Ping() (answered func() bool, err error) {
	number, err := c.link.ping()
	return func() bool { return c.pongs >= number }, c.explainWriteError(err)
}

// handleControl handles the input that concerns the connection itself: a read error, a PINGRESP or a DISCONNECT.
func (c *Client) handleControl(p Packet) error {
	switch {
	case p.err != nil:
		return p.err
	case p.Type == mqtt.PINGRESP:
		c.pongs++
	case p.Type == mqtt.DISCONNECT:
		var d mqtt.Disconnect
		if err := d.Decode(c.version, p.Header, p.Data); err != nil {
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
		if _, err := c.Next(context.Background()); err != nil {
			return err
		}
	}
}

// Refusal returns the error for a packet in which the broker has refused something. action completes "the broker …".
func Refusal(action string, reason mqtt.Reason, properties mqtt.Properties) error {
	return &refusal{action, reason, properties}
}

// Reason returns the broker's reason code in an error, or mqtt.Success if it has none.
func Reason(err error) mqtt.Reason {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.reason
	}
	return mqtt.Success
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
