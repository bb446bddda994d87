// Package consumertest lets tests put a connector into any state, with a backlog and parked messages, and with no other
// side. The test itself takes the connector's messages.
package consumertest

import (
	"context"
	"errors"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/mqtttest"
)

// Target is the target of every connector that Config describes.
const Target = "https://sink.example/events"

// Config describes a connector of the kind "http" that collects the topics below its name.
func Config(name string) core.ConsumerConfig {
	return core.ConsumerConfig{Name: name, Kind: "http", Target: Target, Filters: []string{name + "/#"}}
}

// Connector is a durable consumer with an open session. Close stops it.
type Connector struct {
	*core.Consumer
	t       testing.TB
	broker  *core.Broker
	session *core.ConsumerSession
}

// Start returns a connector that is up. It is closed at the end of the test.
func Start(t testing.TB, broker *core.Broker, config core.ConsumerConfig) *Connector {
	t.Helper()
	c := &Connector{t: t, broker: broker}
	ctx, cancel := context.WithTimeout(t.Context(), mqtttest.Patience)
	defer cancel()
	var err error
	c.Consumer, err = broker.Consume(config)
	c.must(err)
	t.Cleanup(c.Close)
	// With a window of 1, each batch has one message.
	c.session, err = c.Open(ctx, 1)
	c.must(err)
	c.Report(nil)
	return c
}

func (c *Connector) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// Queue publishes a message at QoS 1, and leaves it in the backlog.
func (c *Connector) Queue(topic, payload string) {
	c.t.Helper()
	c.must(c.broker.Publish(c.t.Context(), core.Message{Topic: topic, Payload: []byte(payload), QoS: 1}))
}

func (c *Connector) next() *core.Delivery {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), mqtttest.Patience)
	defer cancel()
	batch, err := c.session.Next(ctx)
	c.must(err)
	return &batch.Deliveries[0]
}

// AckNext acknowledges the first message of the backlog, and returns its payload.
func (c *Connector) AckNext() string {
	c.t.Helper()
	d := c.next()
	c.session.Ack(d.PacketID)
	return string(d.Payload)
}

// ParkNext parks the first message of the backlog.
func (c *Connector) ParkNext(cause string) {
	c.t.Helper()
	c.must(c.session.Park(c.t.Context(), c.next(), errors.New(cause)))
}

// Park publishes a message and parks it. The backlog must be empty.
func (c *Connector) Park(topic, payload, cause string) {
	c.t.Helper()
	c.Queue(topic, payload)
	c.ParkNext(cause)
}
