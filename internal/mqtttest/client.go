// Package mqtttest is an MQTT client for tests that read as transcripts. It sends only the packets
// that the test specifies, and fails the test on any packet that the test does not expect.
package mqtttest

import (
	"bytes"
	"errors"
	"io"
	"math"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// Patience is how long a test waits for something before it fails.
const Patience = 30 * time.Second

// Client is one connection to a broker.
type Client struct {
	net.Conn
	Version mqtt.Version
	t       testing.TB
	reader  *mqtt.Reader
	lastID  uint16
}

// Wrap wraps a connection, which is closed when the test ends.
func Wrap(t testing.TB, conn net.Conn, v mqtt.Version) *Client {
	t.Cleanup(func() { _ = conn.Close() })
	return Borrow(t, conn, v)
}

// Borrow is like Wrap, but the caller closes the connection. A long test uses it so that closed
// connections can be freed.
func Borrow(t testing.TB, conn net.Conn, v mqtt.Version) *Client {
	return &Client{Conn: conn, Version: v, t: t, reader: mqtt.NewReader(conn, 4096)}
}

// Appender is a packet other than CONNECT and AUTH.
type Appender interface {
	Append([]byte, mqtt.Version) []byte
}

// Raw is bytes to send as they are.
type Raw []byte

// Append appends the bytes.
func (r Raw) Append(dst []byte, _ mqtt.Version) []byte { return append(dst, r...) }

// Ping is a PINGREQ.
var Ping = Raw(mqtt.AppendPing(nil, mqtt.PINGREQ))

// TrySend sends packets in one write.
func (c *Client) TrySend(packets ...Appender) error {
	var b []byte
	for _, p := range packets {
		b = p.Append(b, c.Version)
	}
	if err := c.SetWriteDeadline(time.Now().Add(Patience)); err != nil {
		return err
	}
	_, err := c.Write(b)
	return err
}

// Send is like TrySend, but fails the test on an error.
func (c *Client) Send(packets ...Appender) {
	c.t.Helper()
	if err := c.TrySend(packets...); err != nil {
		c.t.Fatalf("send: %v", err)
	}
}

// TryNext reads a packet.
func (c *Client) TryNext() (Packet, error) {
	if !c.reader.Ready() {
		if err := c.SetReadDeadline(time.Now().Add(Patience)); err != nil {
			return Packet{}, err
		}
	}
	h, packet, err := c.reader.Next()
	if err != nil {
		return Packet{}, err
	}
	return Decode(c.Version, h, bytes.Clone(packet))
}

// Next is like TryNext, but fails the test on an error.
func (c *Client) Next() Packet {
	c.t.Helper()
	p, err := c.TryNext()
	if err != nil {
		c.t.Fatalf("read a packet: %v", err)
	}
	return p
}

// Expect reads a packet for each pattern (see Packet and Matches), and returns the last.
func (c *Client) Expect(patterns ...string) (p Packet) {
	c.t.Helper()
	for _, pattern := range patterns {
		var err error
		if p, err = c.TryNext(); err != nil {
			c.t.Fatalf("want %s, got: %v", pattern, err)
		}
		if !Matches(pattern, p.Text) {
			c.t.Fatalf("\nwant %s\n got %s", pattern, p.Text)
		}
	}
	return p
}

// ExpectNothing sends a PINGREQ, and checks that the PINGRESP is the next packet.
func (c *Client) ExpectNothing() {
	c.t.Helper()
	c.Send(Ping)
	c.Expect("PINGRESP")
}

// ExpectEnd checks that the broker closes the connection. An MQTT 5 client must first receive
// packets that match the patterns.
func (c *Client) ExpectEnd(patterns ...string) {
	c.t.Helper()
	if c.Version == mqtt.V5 {
		c.Expect(patterns...)
	}
	if p, err := c.TryNext(); !errors.Is(err, io.EOF) {
		c.t.Fatalf("want the end of the stream, got %q, %v", p.Text, err)
	}
	c.Cut()
}

// Cut closes the connection without a DISCONNECT.
func (c *Client) Cut() { _ = c.Close() }

// Disconnect sends a DISCONNECT, and waits for the broker to close the connection.
func (c *Client) Disconnect() {
	c.t.Helper()
	c.Send(&mqtt.Disconnect{})
	c.ExpectEnd()
}

// NewID returns the next packet id.
func (c *Client) NewID() uint16 {
	c.lastID = c.lastID%math.MaxUint16 + 1
	return c.lastID
}

// Subscribe subscribes, and checks that the broker grants the QoS.
func (c *Client) Subscribe(filter string, qos mqtt.QoS) {
	c.t.Helper()
	c.SubscribeWith(mqtt.Subscription{Filter: filter, QoS: qos}, nil)
}

// SubscribeWith is Subscribe with options and properties.
func (c *Client) SubscribeWith(s mqtt.Subscription, props mqtt.Properties) {
	c.t.Helper()
	c.Send(&mqtt.Subscribe{ID: c.NewID(), Properties: props, Subscriptions: []mqtt.Subscription{s}})
	c.Expect("SUBACK" + code(mqtt.Reason(s.QoS)))
}

// Message builds a PUBLISH, with a new id if it needs one.
func (c *Client) Message(topic, payload string, qos mqtt.QoS, props ...mqtt.Properties) *mqtt.Publish {
	p := &mqtt.Publish{Topic: []byte(topic), Payload: []byte(payload), QoS: qos, Properties: slices.Concat(props...)}
	if qos > 0 {
		p.ID = c.NewID()
	}
	return p
}

// Publish publishes, and returns once the broker has handled the message.
func (c *Client) Publish(topic, payload string, qos mqtt.QoS, props ...mqtt.Properties) {
	c.t.Helper()
	c.Complete(c.Message(topic, payload, qos, props...))
}

// Retain is Publish with the retain flag.
func (c *Client) Retain(topic, payload string, qos mqtt.QoS, props ...mqtt.Properties) {
	c.t.Helper()
	p := c.Message(topic, payload, qos, props...)
	p.Retain = true
	c.Complete(p)
}

// Complete sends p and completes its acknowledgement flow.
func (c *Client) Complete(p *mqtt.Publish) {
	c.t.Helper()
	c.Send(p)
	switch p.QoS {
	case 0:
		c.ExpectNothing()
	case 1:
		c.Expect("PUBACK *")
	default:
		c.Ack(mqtt.PUBREL, c.Expect("PUBREC *").ID)
		c.Expect("PUBCOMP *")
	}
}

// Ack sends an acknowledgement.
func (c *Client) Ack(t mqtt.Type, id uint16) {
	c.t.Helper()
	c.Send(&mqtt.Ack{Type: t, ID: id})
}

// Receive expects a PUBLISH for each pattern, and then completes their deliveries.
func (c *Client) Receive(patterns ...string) {
	c.t.Helper()
	var got []Packet
	for _, pattern := range patterns {
		got = append(got, c.Expect("PUBLISH "+pattern))
	}
	for _, p := range got {
		switch p.Publish.QoS {
		case 1:
			c.Ack(mqtt.PUBACK, p.ID)
		case 2:
			c.Ack(mqtt.PUBREC, p.ID)
			c.Ack(mqtt.PUBCOMP, c.Expect("PUBREL *").ID)
		}
	}
}

// Eventually waits for something that the broker does in the background.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !Within(done) {
		t.Fatalf("gave up waiting until %s", what)
	}
}

// Within polls done until it returns true, and reports whether that happened within Patience. The polling interval
// grows from 1 ms to 50 ms, because a poll may be an HTTP request that takes CPU time from the parallel tests.
func Within(done func() bool) bool {
	for start := time.Now(); !done(); {
		waited := time.Since(start)
		if waited > Patience {
			return false
		}
		time.Sleep(min(time.Millisecond+waited/16, 50*time.Millisecond))
	}
	return true
}
