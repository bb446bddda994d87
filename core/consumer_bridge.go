package core

import (
	"context"
	"fmt"

	"github.com/weirmq/weir/core/mqtt"
)

// The methods in this file are for a consumer that exchanges messages with another MQTT broker. It uses the packet ids of its
// deliveries toward that broker, and that broker's packet ids for what it publishes. Both are stored with the messages, so QoS 2
// stays exactly once through a crash.

// Release is the first step in acknowledging deliveries that have TwoPhase set, and stands for a PUBREC. The messages are never
// delivered again. Once that is on disk, [Batch.Acks] has a PUBREL for each. The second step is [ConsumerSession.Ack].
func (s *ConsumerSession) Release(packetIDs ...uint16) { s.engine.Release(packetIDs) }

// SparePacketID returns a packet id that no delivery has, for a packet of the consumer's own.
func (s *ConsumerSession) SparePacketID() uint16 { return s.engine.SpareID() }

// Publish queues a message for the next Flush. Unless its QoS is 0, it needs a packet id, and [Batch.Acks] has its PUBACK or
// PUBREC once it is on disk. If the broker refuses it for good, that acknowledgement has the reason. If the broker only has no room
// for it now, the session ends, so that no later message overtakes it.
//
// A QoS 2 message is published only once, however often it is repeated with its packet id, until [ConsumerSession.FreePacketID].
// A repetition in a later session must have repeated set.
func (s *ConsumerSession) Publish(m *Message, packetID uint16, repeated bool) error {
	p := mqtt.Publish{Topic: []byte(m.Topic), Payload: m.Payload, Properties: m.Properties, QoS: m.QoS, Retain: m.Retain}
	p.ID, p.Dup = packetID, repeated && m.QoS > 0
	err := m.check()
	switch size := p.Size(mqtt.V5); {
	case err != nil:
	case m.QoS > 0 && packetID == 0:
		err = fmt.Errorf("QoS %d needs a packet id", m.QoS)
	case size > s.maxPacket:
		err = fmt.Errorf("the message takes %d bytes; the limit is %d", size, s.maxPacket)
	default:
		s.unsent = p.Append(s.unsent, mqtt.V5)
		s.published++
		return nil
	}
	return fmt.Errorf("publish to %.100q: %w", m.Topic, err)
}

// FreePacketID queues the PUBREL of a QoS 2 message for the next Flush.
func (s *ConsumerSession) FreePacketID(packetID uint16) {
	s.unsent = (&mqtt.Ack{Type: mqtt.PUBREL, ID: packetID}).Append(s.unsent, mqtt.V5)
}

// ResendRetained queues a request for the next Flush. The consumer then gets the retained messages that match its filters once
// more, behind those in its backlog.
func (s *ConsumerSession) ResendRetained() {
	if subscribe := s.consumer.subscribe(mqtt.SendRetained); len(subscribe.Subscriptions) > 0 {
		s.unsent = subscribe.Append(s.unsent, mqtt.V5)
	}
}

// FreeAllPacketIDs frees the packet ids of all QoS 2 messages that were published, and waits until that is on disk. Call it if the
// other broker has lost its session.
func (s *ConsumerSession) FreeAllPacketIDs(ctx context.Context) error {
	return s.consumer.b.untilClosed(ctx, s.engine.ForgetReceivedIDs)
}

// Flush passes what is queued to the broker. It waits while the broker is behind, and another goroutine must call Next meanwhile.
func (s *ConsumerSession) Flush() error {
	if len(s.unsent) == 0 {
		return nil
	}
	s.engine.CountReceived(s.published)
	_, err := s.conn.Write(s.unsent)
	s.unsent, s.published = s.unsent[:0], 0
	if cap(s.unsent) > 1<<20 {
		s.unsent = nil
	}
	if err != nil {
		return s.causeOfEnd(err)
	}
	return nil
}
