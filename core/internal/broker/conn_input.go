package broker

import (
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// OnData implements netio.Handler. Complete packets are handled in the event loop's read buffer, and only the remainder
// is copied. So a connection's memory grows with the bytes that it has sent, not with the size that a packet declares.
func (c *conn) OnData(p []byte) {
	if c.phase > open {
		return
	}
	c.w.now = c.w.b.now()
	c.beginInputTurn()
	c.w.in.bytes.Add(int64(len(p)))
	if buffered := len(c.in.Bytes()); c.phase == open && (buffered+len(p))/keepAliveBytes > buffered/keepAliveBytes {
		c.lastInput = c.w.now.uptime
	}
	if c.commits != nil {
		c.commits.caughtUp = false
	}
	if watch := c.watch(); watch != nil {
		watch.received += len(p)
		if len(c.in.Bytes()) == 0 { // a packet that has just begun does not count as stalled
			watch.received = minProgress
		}
	}
	// Complete the buffered packet first, and copy no more of p than that packet needs.
	for len(c.in.Bytes()) > 0 && len(p) > 0 && !c.paused {
		n := 1 // one byte at a time until the header is complete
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
		if c.paused && c.holdsMuchInput() { // see pauseUntilAnswerOrEOF
			c.nc.Pause()
		}
		c.updateReservation()
	}
}

// Every keepAliveBytes of an incomplete packet restart the keep alive timeout, as a complete packet does. That lets a
// large message arrive over a slow link.
const keepAliveBytes = 1024

// consumeBuffered handles the complete packets in c.in, and keeps the rest there.
func (c *conn) consumeBuffered() {
	rest := len(c.consume(c.in.Bytes()))
	if watch := c.watch(); watch != nil && rest < len(c.in.Bytes()) {
		watch.received = minProgress
		if watch.reservation != nil {
			watch.reservationUsed = true
		}
	}
	c.in.KeepLast(&c.w.b.input, rest)
}

// consume handles the packets in p until one is incomplete, or the connection pauses or ends. It returns the input that
// it has not handled.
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
				// A large packet that will be throttled pauses now. Otherwise it would hold a reservation of the input
				// budget while it waits.
				if len(p) > inputbudget.Uncharged && c.throttle != nil && c.throttled(h) {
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
					break // the packet stays in the input, and is handled again when the hooks have answered
				}
				c.chargeCopies(h.Size)
			}
			c.w.packets++
			c.w.work++
			if c.throttle != nil {
				c.chargeRates(h)
			}
			p = p[h.Size:]
		}
		if err != nil {
			c.failProtocol(err)
		}
	}
	c.endPublishes()
	c.w.in.add(c.w.publishes, c.w.packets, 0)
	c.w.publishes, c.w.packets, c.w.message = 0, 0, store.Message{}
	if c.phase > open {
		return nil
	}
	return p
}

// endPublishes finishes the work that consecutive PUBLISH packets have shared.
func (c *conn) endPublishes() {
	c.w.endBatch(c.w.now.wall)
	c.acknowledgeEarly()
}

// packetLimit returns the size of the largest packet that is accepted now. Until the CONNACK, MaxConnectSize applies
// too.
func (c *conn) packetLimit() int {
	if limits := &c.w.b.limits; c.phase < open {
		return min(limits.MaxConnectSize, limits.MaxPacketSize)
	}
	return c.w.b.limits.MaxPacketSize
}

func tooLarge(h mqtt.Header, limit int) string {
	return fmt.Sprintf("a %v of %d bytes exceeds the limit of %d", h.Type, h.Size, limit)
}

// maxUnwrittenOutput is how many bytes an event loop may add to subscribers' outputs before it pauses the publisher, so
// that the outputs get written.
const maxUnwrittenOutput = 8 << 20

// mustWait reports whether the next packet has to wait. If so, the connection will be woken when it should check again.
func (c *conn) mustWait(next mqtt.Header) bool {
	if commits := c.commits; commits != nil && commits.awaited != 0 {
		if !c.checkDurable(commits.awaited) {
			return true
		}
		commits.awaited = 0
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
	// Clients take a PINGRESP to mean that their earlier packets have taken effect, so a PINGREQ waits until the
	// client's messages have been delivered.
	if next.Type == mqtt.PINGREQ && !c.checkDurable(c.orderBarrier().persistent) {
		return true
	}
	// The packets after a SUBSCRIBE wait until its retained replay has begun. Otherwise a PUBLISH could overtake the
	// retained messages, or replace one before it is read.
	if c.replayPending && next.Type != mqtt.SUBSCRIBE {
		c.mu.Lock()
		c.replayPending = c.client.session.ReplayAwaitsDisk()
		c.mu.Unlock()
		if c.replayPending {
			return true
		}
	}
	if !c.repliesUnread && c.needsTurn(next) {
		c.queueForTurn()
	}
	return c.repliesUnread || c.awaitsTurn
}

// pause stops reading and handling input. The rest of the current read is buffered. Further input stays in the socket,
// which applies backpressure to the client.
func (c *conn) pause() {
	c.paused = true
	c.nc.Pause()
}

// resume handles the buffered input of a paused connection, and reads again unless that input pauses it anew.
func (c *conn) resume() {
	c.paused = false
	c.resetWatch()
	c.consumeBuffered()
	switch {
	case c.paused || !c.expectsPackets():
	case c.eof:
		c.end(willPublished, leftDuringWait)
	default:
		c.lastInput = c.w.now.uptime
		c.nc.Resume()
	}
}

// handle handles the first packet in input, which is complete and has the header h.
func (c *conn) handle(h mqtt.Header, input []byte) error {
	packet := input[:h.Size]
	if c.phase != open {
		return c.handleBeforeConnack(h, packet)
	}
	if h.Type == mqtt.PUBLISH {
		return c.onPublish(h, packet, input[h.Size:])
	}
	c.endPublishes()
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
		c.answerPing()
		return nil
	case mqtt.AUTH:
		return c.onAuth(h, packet)
	case mqtt.CONNECT:
		return protocolError("a second CONNECT came") // [MQTT-3.1.0-2]
	default:
		return protocolError(fmt.Sprintf("only a server may send %v", h.Type))
	}
}

// handleBeforeConnack handles the CONNECT, and the packets that arrive during authentication.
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

func protocolError(detail string) error {
	return &mqtt.Error{Reason: mqtt.ProtocolError, Detail: detail}
}

// failProtocol ends the connection for a malformed packet or a protocol error.
func (c *conn) failProtocol(err error) {
	reason := mqtt.UnspecifiedError
	if e, ok := errors.AsType[*mqtt.Error](err); ok {
		reason = e.Reason
	}
	c.fail(incident.BadPacket, reason, err.Error())
}
