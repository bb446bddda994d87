package load

import (
	"fmt"

	"github.com/weirmq/weir/core/mqtt"
)

// maxHead is how much of a packet is kept. It fits any of the generator's topics, the properties
// and the stamp. The rest of a payload is only counted, so large messages need no large buffers.
const maxHead = 8 << 10

func (c *client) OnData(data []byte) {
	w := c.worker
	w.readClock()
	var err error
	if c.got > 0 {
		data, err = c.gather(data)
	}
	for len(data) > 0 && err == nil {
		if h, bad := mqtt.ParseHeader(data); bad == nil && h.Size > 0 && h.Size <= len(data) {
			data, err = data[h.Size:], c.handle(h, data[:h.Size])
		} else {
			data, err = c.gather(data)
		}
	}
	w.reportProgress()
	w.recordLatency()
	if err != nil {
		c.fail(err)
	}
	c.flush()
}

// gather adds data to a packet that spans reads, and handles the packet if it is now complete. It
// returns the rest of data.
func (c *client) gather(data []byte) (rest []byte, err error) {
	if c.got == 0 {
		c.head = c.worker.heads.Get()
	}
	h, err := mqtt.ParseHeader(c.head)
	for h.Size == 0 {
		if err != nil || len(data) == 0 {
			return nil, err
		}
		c.head, c.got, data = append(c.head, data[0]), c.got+1, data[1:]
		h, err = mqtt.ParseHeader(c.head)
	}
	n := min(h.Size-c.got, len(data))
	c.head = append(c.head, data[:min(n, maxHead-len(c.head))]...)
	c.got += n
	if c.got < h.Size {
		return nil, nil
	}
	if h.Size > maxHead && h.Type != mqtt.PUBLISH {
		return nil, fmt.Errorf("the broker sent a %v of %d bytes", h.Type, h.Size)
	}
	err = c.handle(h, c.head)
	c.worker.heads.Put(c.head)
	c.head, c.got = nil, 0
	return data[n:], err
}

// handle handles a packet. For a PUBLISH, packet may hold only the first maxHead bytes.
func (c *client) handle(h mqtt.Header, packet []byte) error {
	if c.state == leaving {
		return nil
	}
	if c.state == loggingIn {
		return c.onConnack(h, packet)
	}
	switch h.Type {
	case mqtt.PUBLISH:
		return c.onPublish(h, packet)
	case mqtt.PUBACK, mqtt.PUBREC, mqtt.PUBREL, mqtt.PUBCOMP:
		return c.onAck(h, packet)
	case mqtt.SUBACK:
		return c.onSuback(h, packet)
	case mqtt.PINGRESP:
		if c.phase != nil && c.phase.pings {
			c.finishStep()
		}
		return nil
	case mqtt.DISCONNECT:
		var p mqtt.Disconnect
		if err := p.Decode(c.worker.run.Version, h, packet); err != nil {
			return err
		}
		return fmt.Errorf("the broker ended the connection: %v", p.Reason)
	}
	return unexpected(h.Type)
}

func unexpected(t mqtt.Type) error { return fmt.Errorf("the broker sent an unexpected %v", t) }

func (c *client) onAck(h mqtt.Header, packet []byte) error {
	w := c.worker
	ack := mqtt.Ack{Type: h.Type}
	if len(packet) == 4 && h.Len == 2 {
		ack.ID = uint16(packet[2])<<8 | uint16(packet[3])
	} else if err := ack.Decode(w.run.Version, h, packet); err != nil {
		return err
	}
	switch {
	case h.Type == mqtt.PUBREL:
		w.reply(mqtt.PUBCOMP, ack.ID)
	case c.pub == nil:
		return unexpected(h.Type)
	case ack.Reason.Failed():
		w.abort(fmt.Errorf("the broker refused a message to %s: %v", w.run.Topic(c.pub.number), ack.Reason))
	case h.Type == mqtt.PUBREC:
		w.reply(mqtt.PUBREL, ack.ID)
	default:
		c.pub.acknowledged(ack.ID)
	}
	return nil
}

func (w *worker) reply(t mqtt.Type, id uint16) {
	w.out = (&mqtt.Ack{Type: t, ID: id}).Append(w.out, w.run.Version)
}
