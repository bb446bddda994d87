package mqttclient

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/weirmq/weir/core/mqtt"
)

// These limit the inflight messages in MQTT 3.x and 5. A 3.x broker cannot announce its own limit, and may drop QoS 2
// messages beyond a small number.
const window3, window5 = 10, 256

type publisher struct {
	*Client
	ctx      context.Context
	window   int
	lastID   uint16
	inflight map[uint16]bool
}

// Publish sends message once with each of the payloads, and returns when the broker has received them all.
func (c *Client) Publish(ctx context.Context, message mqtt.Publish, payloads <-chan []byte) error {
	p := &publisher{Client: c, ctx: ctx, window: window3, inflight: map[uint16]bool{}}
	if c.version == mqtt.V5 {
		p.window = min(int(c.connack.Properties.Int(mqtt.ReceiveMaximum, window5)), window5)
	}
	for {
		err := p.await(func() bool { return !c.Ready() })
		if err != nil {
			return err
		}
		select {
		case payload, more := <-payloads:
			if !more {
				return p.finish()
			}
			message.Payload = payload
			err = p.publish(&message)
		case c.arrived = <-c.link.packets:
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
		if err != nil {
			return err
		}
	}
}

func (p *publisher) publish(m *mqtt.Publish) error {
	if err := p.check(m); err != nil {
		return errors.Join(err, p.finish())
	}
	if m.QoS == 0 {
		return p.send(m)
	}
	p.lastID = p.lastID%math.MaxUint16 + 1
	m.ID = p.lastID
	if err := p.await(func() bool { return len(p.inflight) < p.window && !p.inflight[m.ID] }); err != nil {
		return err
	}
	if m.QoS == 2 && p.connack.SessionPresent {
		// An earlier run may have ended without the PUBREL for this packet id. The broker would then discard the new
		// message as a duplicate, so release the id first.
		p.inflight[m.ID] = true
		if err := p.send(&mqtt.Ack{Type: mqtt.PUBREL, ID: m.ID}); err != nil {
			return err
		}
		if err := p.await(func() bool { return !p.inflight[m.ID] }); err != nil {
			return err
		}
	}
	p.inflight[m.ID] = true
	return p.send(m)
}

// check checks a message against the limits in the CONNACK.
func (p *publisher) check(m *mqtt.Publish) error {
	limits := p.connack.Properties
	maxQoS, maxSize := limits.Int(mqtt.MaximumQoS, 2), min(limits.Int(mqtt.MaximumPacketSize, mqtt.MaxPacketSize), mqtt.MaxPacketSize)
	switch {
	case uint32(m.QoS) > maxQoS: // [MQTT-3.2.2-11]
		return fmt.Errorf("the broker takes no QoS above %d", maxQoS)
	case m.Retain && limits.Int(mqtt.RetainAvailable, 1) == 0: // [MQTT-3.2.2-14]
		return errors.New("the broker takes no retained messages")
	case m.Size(p.version) > int(maxSize): // [MQTT-3.2.2-15]
		return fmt.Errorf("the message makes a packet of %d bytes, and the broker takes at most %d", m.Size(p.version), maxSize)
	}
	return nil
}

// finish waits for all acknowledgements. It also sends a ping, because the PINGRESP shows that the broker has read the
// QoS 0 messages before it.
func (p *publisher) finish() error {
	answered, err := p.Ping()
	if err != nil {
		return err
	}
	return p.await(func() bool { return len(p.inflight) == 0 && answered() })
}

func (p *publisher) await(done func() bool) error {
	for !done() {
		in, err := p.Next(p.ctx)
		if err == nil {
			err = p.handle(in)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// handle handles an acknowledgement. It does not acknowledge the messages that a resumed session delivers, so the session
// keeps them.
func (p *publisher) handle(in Packet) error {
	if in.Type != mqtt.PUBACK && in.Type != mqtt.PUBREC && in.Type != mqtt.PUBCOMP {
		return nil
	}
	var ack mqtt.Ack
	switch err := ack.Decode(p.version, in.Header, in.Data); {
	case err != nil:
		return explain(err)
	case ack.Reason.Failed() && ack.Type != mqtt.PUBCOMP:
		return &refusal{"refused the message", ack.Reason, ack.Properties}
	case ack.Type == mqtt.PUBREC:
		return p.send(&mqtt.Ack{Type: mqtt.PUBREL, ID: ack.ID})
	}
	delete(p.inflight, ack.ID)
	return nil
}
