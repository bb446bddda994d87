package broker

import (
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
)

// maxReplies is how many bytes of control packets may wait for a client to read them before its input is paused. The
// limit is lower while the output budget is short.
const maxReplies = 64 << 10

// flush writes the output that is ready, and then lets the session add messages in the room that this has made.
func (c *conn) flush() {
	w, attached := c.w, c.phase == open
	c.mu.Lock()
	if attached {
		c.client.session.AppendChanges()
	}
	c.link.ClearDirty()
	durable, wasBackedUp := w.b.store.Durable(), c.link.SetBackedUp(false)
	bufs, awaited := c.link.Ready(w.bufs, durable)
	unwritten := c.link.Len()
	c.mu.Unlock()

	// All the output that was there at the start is written now, if the socket takes it. With only one write for each
	// wake-up, a publisher could add output faster than the loop writes it.
	var written, last int
	var sampledAt uint32
	for len(bufs) > 0 {
		last = c.nc.Write(bufs)
		written += last
		clear(bufs)
		if len(bufs) < cap(bufs) || last == 0 {
			break
		}
		if written >= unwritten {
			c.nc.Wake()
			break
		}
		c.mu.Lock()
		sampledAt, last = max(sampledAt, c.link.Wrote(last)), 0
		durable = w.b.store.Durable()
		bufs, awaited = c.link.Ready(w.bufs, durable)
		c.mu.Unlock()
	}
	if awaited != 0 && c.checkDurable(awaited) {
		c.nc.Wake() // the held output was committed during the write
	}

	c.mu.Lock()
	sampledAt = max(sampledAt, c.link.Wrote(last))
	if written < unwritten { // output that only waits for a commit does not show that the socket is backed up
		c.link.SetBackedUp(wasBackedUp || !c.link.Held(durable) && netio.AllowsInsertion(c.nc))
	}
	repliesUnread := c.link.Replies() > min(maxReplies, w.b.env.Budget.Page())
	sent, replied := int64(c.link.Sent), int64(c.link.Replied)
	c.link.Sent, c.link.Replied = 0, 0
	var ready []*sharedsub.Member
	if attached {
		ready = c.refill()
	}
	muchOutput := attached && c.link.Charged() > watchedOutput
	c.mu.Unlock()

	if muchOutput || c.watch() != nil {
		c.ensureWatch().written += written
	}
	w.out.add(sent, sent+replied, int64(written))
	if sampledAt != 0 {
		w.recordLatency(sampledAt)
	}
	if c.repliesUnread && written > 0 && attached {
		c.lastInput = w.now.uptime // the client's input is paused, so its reading counts for the keep alive
		c.nc.Wake()
	}
	c.repliesUnread = repliesUnread
	for _, m := range ready {
		m.Resume()
	}
}

// refill lets the session add messages to the output. It returns the memberships whose groups were waiting for room, on
// which the caller must call Resume after unlocking. It needs the client's mutex.
func (c *conn) refill() (ready []*sharedsub.Member) {
	cl, now := c.client, c.w.now.wall
	cl.session.SendPending(now)
	cl.session.ChargeBudget()
	cl.CheckBacklog()
	// The session wakes the connection when a replay begins, but that wake-up may have been merged with the current
	// one, which has already tried to resume the input.
	if c.paused && c.replayPending && !cl.session.ReplayAwaitsDisk() {
		c.replayPending = false
		c.nc.Wake()
	}
	if retry := c.w.b.env.Retry; retry > 0 && c.readExtra().retryAt > now+retry && cl.session.Retrying() {
		c.ensureExtra().retryAt = now + retry
		c.setTimer()
	}
	if cl.shared().HasWaiting() && cl.session.CanTakeShared() {
		ready = cl.shared().TakeWaiting()
	}
	return ready
}

// reply queues a control packet, which is written once lsn is durable. The caller holds c.mu.
func (c *conn) reply(lsn store.LSN, packet []byte) {
	c.link.Hold(lsn)
	c.link.Reply(packet)
	c.nc.Wake()
}

// withReasonString encodes a packet with why as its Reason String. It leaves the Reason String out if the packet would
// exceed the client's Maximum Packet Size [MQTT-3.2.2-19], [MQTT-3.14.2-3].
func (c *conn) withReasonString(why string, encode func(mqtt.Properties) []byte) []byte {
	if why != "" {
		if packet := encode(mqtt.Properties{}.AddString(mqtt.ReasonString, why)); len(packet) <= int(c.link.MaxPacket) {
			return packet
		}
	}
	return encode(nil)
}

// replyWithReasonString is withReasonString for packets other than CONNACK and DISCONNECT. They get no Reason String if
// the client has set Request Problem Information to 0 [MQTT-3.1.2-29].
func (c *conn) replyWithReasonString(why string, encode func(mqtt.Properties) []byte) []byte {
	if c.noProblemInfo {
		why = ""
	}
	return c.withReasonString(why, encode)
}

var pingresp = mqtt.AppendPing(nil, mqtt.PINGRESP)

func (c *conn) answerPing() {
	c.mu.Lock()
	c.reply(0, pingresp)
	c.mu.Unlock()
}
