package core

import (
	"context"
	"fmt"

	"github.com/weirmq/weir/core/mqtt"
)

// Message is an application message.
type Message struct {
	Topic   string
	Payload []byte
	QoS     mqtt.QoS
	Retain  bool
	// Properties are the MQTT 5 properties of the message's PUBLISH.
	Properties mqtt.Properties
}

// Publish sends a message to the subscribers of its topic. Like an acknowledgement to a client, a nil result means
// that everything that had to be stored is on disk. If ctx ends first, the message may still be delivered.
func (b *Broker) Publish(ctx context.Context, m Message) error {
	p := mqtt.Publish{Topic: []byte(m.Topic), Payload: m.Payload, Properties: m.Properties, QoS: m.QoS, Retain: m.Retain}
	err := m.check()
	if err == nil {
		b.mu.RLock()
		defer b.mu.RUnlock()
		if b.closed {
			return ErrClosed
		}
		err = b.engine.Publish(ctx, &p)
	}
	if err != nil {
		return fmt.Errorf("publish to %.100q: %w", m.Topic, err)
	}
	return nil
}

func (m *Message) check() error {
	if m.QoS > 2 {
		return fmt.Errorf("there is no QoS %d", m.QoS)
	}
	if err := mqtt.CheckTopic(m.Topic); err != nil || len(m.Properties) == 0 {
		return err
	}
	// Validate the properties by encoding a PUBLISH and decoding it, since the decoder knows the rules.
	p := mqtt.Publish{Topic: []byte(m.Topic), Properties: m.Properties}
	packet := p.Append(nil, mqtt.V5)
	h, err := mqtt.ParseHeader(packet)
	if err != nil {
		return err
	}
	for _, id := range []mqtt.PropertyID{mqtt.TopicAlias, mqtt.SubscriptionID} {
		if _, ok := m.Properties.Get(id); ok {
			return fmt.Errorf("property 0x%02X belongs to a connection, not to a message", uint8(id))
		}
	}
	return p.Decode(mqtt.V5, h, packet)
}
