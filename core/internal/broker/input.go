package broker

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/mqtt"
)

// OnData implements netio.Handler. Whole packets are handled where they lie; only what is
// left over is copied, so memory follows the bytes received and not the size declared.
func (c *conn) OnData(p []byte) {
	if c.phase > open {
		return
	}
	c.w.now = c.w.b.now()
	if saved := len(c.in.bytes()); c.phase == open && (saved+len(p))/signOfLife > saved/signOfLife {
		c.heard = c.w.now.uptime
	}
	for len(c.in.bytes()) > 0 && len(p) > 0 && !c.parked {
		n := 1 // while the header is incomplete
		if h, _ := mqtt.ParseHeader(c.in.bytes()); h.Size > 0 {
			n = min(h.Size-len(c.in.bytes()), len(p))
		}
		c.in.append(p[:n])
		p = p[n:]
		c.consumeSaved()
	}
	if len(c.in.bytes()) == 0 {
		p = c.consume(p)
	}
	if c.phase <= open {
		c.in.append(p)
	}
}

// signOfLife is how much of an unfinished packet counts for the keep alive as a whole one does,
// so that a large message can come over a slow link.
const signOfLife = 1024

func (c *conn) consumeSaved() { c.in.keep(len(c.consume(c.in.bytes()))) }

// consume handles packets until it must stop, and returns the rest.
func (c *conn) consume(p []byte) []byte {
	for len(p) > 0 && !c.parked && c.phase <= open {
		h, err := mqtt.ParseHeader(p)
		if c.phase == greeting && !c.vetGreeting(h, p) {
			break
		}
		if err == nil && h.Size > c.w.b.limits.MaxPacketSize {
			c.fail(packetTooLarge, mqtt.PacketTooLarge, tooLarge(h, c.w.b.limits.MaxPacketSize))
			break
		}
		if err == nil {
			if h.Size == 0 || h.Size > len(p) {
				break
			}
			if c.mustWait(h.Type) {
				c.park()
				break
			}
			c.heard = c.w.now.uptime
			err, p = c.handle(h, p[:h.Size]), p[h.Size:]
		}
		if err != nil {
			c.reject(err)
		}
	}
	if w := c.w; w.publishes > 0 {
		w.received.Add(w.publishes)
		w.publishes = 0
	}
	if c.phase > open {
		return nil
	}
	return p
}

func tooLarge(h mqtt.Header, limit int) string {
	return fmt.Sprintf("a %v of %d bytes exceeds the limit of %d", h.Type, h.Size, limit)
}

// burst is how many bytes a loop may add to outputs before it stops to write them.
const burst = 8 << 20

// mustWait reports whether the next packet has to wait. If so, a wake-up is on its way.
func (c *conn) mustWait(next mqtt.Type) bool {
	if c.awaited != 0 {
		if !c.durable(c.awaited) {
			return true
		}
		c.awaited = 0
	}
	if c.w.produced > burst {
		c.nc.Wake()
		return true
	}
	// Clients use a ping to learn that all before it has had its effect.
	if next == mqtt.PINGREQ && !c.durable(c.trail.persistent) {
		return true
	}
	// What follows a SUBSCRIBE must not overtake, or overwrite, its retained messages.
	if c.subscribed && next != mqtt.SUBSCRIBE {
		c.mu.Lock()
		c.subscribed = c.client.session.Fetching()
		c.mu.Unlock()
		return c.subscribed || c.clogged
	}
	return c.clogged
}

// park stops the input. At most one read is saved; the rest backs up to the client.
func (c *conn) park() {
	c.parked = true
	c.nc.Pause()
}

func (c *conn) unpark() {
	c.parked = false
	if c.consumeSaved(); !c.parked && c.phase == open {
		c.heard = c.w.now.uptime
		c.nc.Resume()
	}
}

func (c *conn) handle(h mqtt.Header, packet []byte) error {
	if c.phase == greeting {
		return c.onConnect(h, packet)
	}
	switch h.Type {
	case mqtt.PUBLISH:
		return c.onPublish(h, packet)
	case mqtt.PUBACK, mqtt.PUBREC, mqtt.PUBREL, mqtt.PUBCOMP:
		return c.onAck(h, packet)
	case mqtt.SUBSCRIBE:
		return c.onSubscribe(h, packet)
	case mqtt.UNSUBSCRIBE:
		return c.onUnsubscribe(h, packet)
	case mqtt.DISCONNECT:
		return c.onDisconnect(h, packet)
	}
	if err := h.Check(c.link.Version); err != nil {
		return err
	}
	switch h.Type {
	case mqtt.PINGREQ:
		c.mu.Lock()
		c.reply(0, pingresp)
		c.mu.Unlock()
		return nil
	case mqtt.AUTH:
		var p mqtt.Auth
		if err := p.Decode(c.link.Version, h, packet); err != nil {
			return err
		}
		return protocolError("AUTH came, but the CONNECT named no authentication method") // [MQTT-4.12.0-7]
	case mqtt.CONNECT:
		return protocolError("a second CONNECT came") // [MQTT-3.1.0-2]
	default:
		return protocolError(fmt.Sprintf("only a server may send %v", h.Type))
	}
}

var pingresp = mqtt.AppendPing(nil, mqtt.PINGRESP)

func protocolError(detail string) error {
	return &mqtt.Error{Reason: mqtt.ProtocolError, Detail: detail}
}

// reject ends the connection for a breach of the protocol.
func (c *conn) reject(err error) {
	reason := mqtt.UnspecifiedError
	if e, ok := errors.AsType[*mqtt.Error](err); ok {
		reason = e.Reason
	}
	c.fail(badPacket, reason, err.Error())
}

// strangers lists how other protocols begin.
var strangers = []struct{ name, starts string }{
	{"a TLS handshake", "\x16\x03"},
	{"a PROXY protocol header", "PROXY ,\r\n\r\n"},
	{"an HTTP or WebSocket request", "GET ,POST,PUT ,HEAD,OPTI,DELE,PATC,CONN,TRAC,PRI "},
}

// vetGreeting looks at the first bytes of a connection, however few, and reports whether they
// can be the start of a CONNECT.
func (c *conn) vetGreeting(h mqtt.Header, p []byte) bool {
	if first := mqtt.Type(p[0] >> 4); first != mqtt.CONNECT || p[0] == 0x16 {
		for _, s := range strangers {
			for start := range bytes.SplitSeq([]byte(s.starts), []byte(",")) {
				if bytes.HasPrefix(p, start) {
					c.fail(badPacket, 0, s.name+" came to a plain MQTT port")
					return false
				}
			}
		}
		if first != mqtt.CONNECT { // [MQTT-3.1.0-1]
			c.fail(badPacket, 0, fmt.Sprintf("the first packet is %v, not CONNECT", first))
			return false
		}
	}
	if limit := min(c.w.b.limits.MaxConnectSize, c.w.b.limits.MaxPacketSize); h.Size > limit {
		c.link.Version, _ = mqtt.ConnectVersion(p[h.Len:])
		c.link.MaxPacket = mqtt.MaxPacketSize
		c.fail(packetTooLarge, mqtt.PacketTooLarge, tooLarge(h, limit))
		return false
	}
	return true
}
