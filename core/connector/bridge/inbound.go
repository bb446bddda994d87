package bridge

import (
	"context"
	"errors"
	"fmt"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqttclient"
)

// inbound handles the packets from the other broker. Only the goroutine that reads them uses it.
type inbound struct {
	*link
	routes mappings
	// suback is the answer to the last request, or nil.
	suback *mqtt.Suback
	// replies has the acknowledgements of the messages that were not passed to this broker.
	replies []byte
	// topic and properties are scratch space for one message.
	topic      []byte
	properties mqtt.Properties
}

// request sends a SUBSCRIBE or an UNSUBSCRIBE, and waits for the answer.
func (in *inbound) request(ctx context.Context, packet interface {
	Append([]byte, mqtt.Version) []byte
},
) (*mqtt.Suback, error) {
	in.suback = nil
	if err := in.remote.Write(packet.Append(nil, in.version)); err != nil {
		return nil, err
	}
	err := in.receiveUntil(ctx, func() bool { return in.suback != nil })
	return in.suback, err
}

// receiveUntil handles packets until done reports true. The packets of one read take effect together.
func (in *inbound) receiveUntil(ctx context.Context, done func() bool) error {
	for {
		p, err := in.remote.Next(ctx)
		if err == nil {
			err = in.handle(ctx, p)
		}
		if err == nil && in.remote.Ready() && !done() {
			continue
		}
		in.out.applyAcks()
		if err == nil {
			err = in.flush()
		}
		if err != nil || done() {
			return err
		}
	}
}

func (in *inbound) flush() error {
	err := in.attempt.Session.Flush()
	if len(in.replies) > 0 && err == nil {
		err, in.replies = in.remote.Write(in.replies), in.replies[:0]
	}
	return err
}

func (in *inbound) handle(ctx context.Context, p mqttclient.Packet) (err error) {
	switch p.Type {
	case mqtt.PUBLISH:
		var publish mqtt.Publish
		if err = publish.Decode(in.version, p.Header, p.Data); err == nil {
			return in.publish(&publish)
		}
	case mqtt.PUBACK, mqtt.PUBREC, mqtt.PUBREL, mqtt.PUBCOMP:
		var ack mqtt.Ack
		switch ack, err = decodeAck(in.version, p); {
		case err != nil:
		case ack.Type == mqtt.PUBREL:
			in.attempt.Session.FreePacketID(ack.ID)
		default:
			return in.out.handleAck(ctx, &ack)
		}
	case mqtt.SUBACK, mqtt.UNSUBACK:
		in.suback = new(mqtt.Suback)
		err = in.suback.Decode(in.version, p.Header, p.Data)
	}
	if err != nil {
		return fmt.Errorf("the broker broke the protocol: %w", err)
	}
	return nil
}

// publish passes a message to this broker, which acknowledges it once it is stored.
func (in *inbound) publish(p *mqtt.Publish) error {
	if len(p.Topic) == 0 {
		return errors.New("the broker broke the protocol: it sent a topic alias, and the bridge allows none")
	}
	if in.sendsOnly && p.QoS > 0 { // without an acknowledgement, it comes again on the next connection
		return nil
	}
	topic, _, matched := in.routes.apply(in.topic[:0], borrow.String(p.Topic))
	in.topic = topic
	// A message without a route was queued for a route that has since been removed.
	if !matched || borrow.String(topic) == in.stateTopic {
		in.reply(p, mqtt.Success)
		return nil
	}
	in.properties = in.properties[:0].AddExcept(p.Properties, mqtt.TopicAlias, mqtt.SubscriptionID)
	m := core.Message{Topic: borrow.String(topic), Payload: p.Payload, QoS: p.QoS, Retain: p.Retain, Properties: in.properties}
	if err := in.attempt.Session.Publish(&m, p.ID, p.Dup); err != nil {
		in.attempt.Warn(fmt.Errorf("a message from the other broker was dropped: %w", err))
		in.reply(p, mqtt.ImplementationSpecificError)
	}
	return nil
}

func (in *inbound) reply(p *mqtt.Publish, reason mqtt.Reason) {
	if p.QoS > 0 {
		ack := mqtt.Ack{Type: [...]mqtt.Type{1: mqtt.PUBACK, 2: mqtt.PUBREC}[p.QoS], ID: p.ID, Reason: reason}
		in.replies = ack.Append(in.replies, in.version)
	}
}
