package broker

import (
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// OnData implements netio.Handler. Whole packets are handled where they lie; only what is
// left over is copied, so memory follows the bytes received and not the size declared.
func (c *conn) OnData(p []byte) {
	if c.phase > open {
		return
	}
	c.w.now = c.w.b.now()
	c.w.in.bytes.Add(int64(len(p)))
	if saved := len(c.in.Bytes()); c.phase == open && (saved+len(p))/keepAliveBytes > saved/keepAliveBytes {
		c.lastInput = c.w.now.uptime
	}
	if c.commits != nil {
		c.commits.caughtUp = false
	}
	if h := c.watch(); h != nil {
		h.received += len(p)
		if len(c.in.Bytes()) == 0 { // a packet that has just begun has not stalled
			h.received = minProgress
		}
	}
	for len(c.in.Bytes()) > 0 && len(p) > 0 && !c.paused {
		n := 1 // while the header is incomplete
		if h, _ := mqtt.ParseHeader(c.in.Bytes()); h.Size > 0 {
			n = min(h.Size-len(c.in.Bytes()), len(p))
		}
		c.bufferInput(p[:n])
		p = p[n:]
		c.consumeBuffered()
	}
	if len(c.in.Bytes()) == 0 {
		p = c.consume(p)
	}
	if c.phase <= open {
		c.bufferInput(p)
		c.updateReservation()
	}
}

// keepAliveBytes is how much of an unfinished packet counts for the keep alive as a whole one does,
// so that a large message can come over a slow link.
const keepAliveBytes = 1024

func (c *conn) consumeBuffered() {
	rest := len(c.consume(c.in.Bytes()))
	if h := c.watch(); h != nil && rest < len(c.in.Bytes()) {
		h.received = minProgress
		if h.reservation != nil {
			h.reservationUsed = true
		}
	}
	c.in.KeepLast(&c.w.b.input, rest)
}

// consume handles packets until it must stop, and returns the rest.
func (c *conn) consume(p []byte) []byte {
	for len(p) > 0 && !c.paused && c.phase <= open {
		h, err := mqtt.ParseHeader(p)
		if c.phase == awaitingConnect && !c.checkFirstBytes(h, p) {
			break
		}
		if limit := c.packetLimit(); err == nil && h.Size > limit {
			c.fail(incident.PacketTooLarge, mqtt.PacketTooLarge, tooLarge(h, limit))
			break
		}
		if err == nil {
			if h.Size == 0 || h.Size > len(p) {
				if len(p) > inputbudget.Uncharged && c.throttle != nil && c.throttled(h) { // it would sit out its wait on a ticket
					c.pause()
				}
				break
			}
			if c.mustWait(h) {
				c.pause()
				break
			}
			c.lastInput = c.w.now.uptime
			err = c.handle(h, p)
			if c.paused {
				if c.wait != nil && c.wait.then == nil {
					c.chargeCopies(0)
					break // the packet will be handled again
				}
				c.chargeCopies(h.Size)
			}
			c.w.packets++
			if c.throttle != nil {
				c.chargeRates(h)
			}
			p = p[h.Size:]
		}
		if err != nil {
			c.failProtocol(err)
		}
	}
	c.w.endBatch(c.w.now.wall)
	c.w.in.add(c.w.publishes, c.w.packets, 0)
	c.w.publishes, c.w.packets, c.w.message = 0, 0, store.Message{}
	if c.phase > open {
		return nil
	}
	return p
}

// packetLimit is lower until the client has been let in.
func (c *conn) packetLimit() int {
	if limits := &c.w.b.limits; c.phase < open {
		return min(limits.MaxConnectSize, limits.MaxPacketSize)
	}
	return c.w.b.limits.MaxPacketSize
}

func tooLarge(h mqtt.Header, limit int) string {
	return fmt.Sprintf("a %v of %d bytes exceeds the limit of %d", h.Type, h.Size, limit)
}

// maxUnwrittenOutput is how many bytes a loop may add to outputs before it stops to write them.
const maxUnwrittenOutput = 8 << 20

// mustWait reports whether the next packet has to wait. If so, a wake-up is on its way.
func (c *conn) mustWait(next mqtt.Header) bool {
	if l := c.commits; l != nil && l.awaited != 0 {
		if !c.checkDurable(l.awaited) {
			return true
		}
		l.awaited = 0
	}
	if c.w.b.node != nil && c.phase == open && c.waitsForCluster(next) {
		return true
	}
	if c.throttle != nil && c.throttled(next) {
		return true
	}
	if c.w.unwrittenOutput > maxUnwrittenOutput && c.phase == open {
		c.yieldedToOutput = true
		c.nc.Wake()
		return true
	}
	// Clients use a ping to learn that all before it has had its effect.
	if next.Type == mqtt.PINGREQ && !c.checkDurable(c.orderBarrier().persistent) {
		return true
	}
	// What follows a SUBSCRIBE must not overtake, or overwrite, its retained messages.
	if c.replayPending && next.Type != mqtt.SUBSCRIBE {
		c.mu.Lock()
		c.replayPending = c.client.session.ReplayAwaitsDisk()
		c.mu.Unlock()
		return c.replayPending || c.repliesUnread
	}
	return c.repliesUnread
}

// pause stops the input. At most one read is saved; the rest backs up to the client.
func (c *conn) pause() {
	c.paused = true
	c.nc.Pause()
}

func (c *conn) resume() {
	c.paused = false
	c.resetWatch()
	c.consumeBuffered()
	if !c.paused && c.expectsPackets() {
		c.lastInput = c.w.now.uptime
		c.nc.Resume()
	}
}

// handle handles the packet with which input begins.
func (c *conn) handle(h mqtt.Header, input []byte) error {
	packet := input[:h.Size]
	if c.phase != open {
		return c.handleBeforeConnack(h, packet)
	}
	if h.Type == mqtt.PUBLISH {
		return c.onPublish(h, packet, input[h.Size:])
	}
	c.w.endBatch(c.w.now.wall)
	switch h.Type {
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
		return c.onAuth(h, packet)
	case mqtt.CONNECT:
		return protocolError("a second CONNECT came") // [MQTT-3.1.0-2]
	default:
		return protocolError(fmt.Sprintf("only a server may send %v", h.Type))
	}
}

// handleBeforeConnack handles a packet before the CONNACK.
func (c *conn) handleBeforeConnack(h mqtt.Header, packet []byte) error {
	switch {
	case c.phase == awaitingConnect:
		return c.onConnect(h, packet)
	case h.Type == mqtt.AUTH:
		return c.onAuth(h, packet)
	case h.Type == mqtt.DISCONNECT:
		c.end(willDiscarded, "the client disconnected")
		return nil
	}
	return protocolError(fmt.Sprintf("%v came in the middle of the authentication", h.Type)) // [MQTT-3.1.2-30]
}

var pingresp = mqtt.AppendPing(nil, mqtt.PINGRESP)

func protocolError(detail string) error {
	return &mqtt.Error{Reason: mqtt.ProtocolError, Detail: detail}
}

// failProtocol ends the connection for a breach of the protocol.
func (c *conn) failProtocol(err error) {
	reason := mqtt.UnspecifiedError
	if e, ok := errors.AsType[*mqtt.Error](err); ok {
		reason = e.Reason
	}
	c.fail(incident.BadPacket, reason, err.Error())
}
