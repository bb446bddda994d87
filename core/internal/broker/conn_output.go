package broker

import (
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// maxReplies is how many bytes of unread replies stop a client's input, unless memory is short.
const maxReplies = 64 << 10

// flush writes what is ready, then lets the session fill the room that this made.
func (c *conn) flush() {
	w, attached := c.w, c.phase == open
	c.mu.Lock()
	if attached {
		c.client.session.Commit()
	}
	c.link.ClearDirty()
	bufs, awaited := c.link.Ready(w.bufs, w.b.store.Durable())
	owed := c.link.Len()
	c.mu.Unlock()

	// All that was there goes now if the socket takes it, or a publisher could outrun the loop.
	var written, last int
	var timed uint32
	for len(bufs) > 0 {
		last = c.nc.Write(bufs)
		written += last
		clear(bufs)
		if len(bufs) < cap(bufs) || last == 0 {
			break
		}
		if written >= owed {
			c.nc.Wake()
			break
		}
		c.mu.Lock()
		timed, last = max(timed, c.link.Wrote(last)), 0
		bufs, awaited = c.link.Ready(w.bufs, w.b.store.Durable())
		c.mu.Unlock()
	}
	if awaited != 0 && c.checkDurable(awaited) {
		c.nc.Wake() // it was committed during the write
	}

	c.mu.Lock()
	timed = max(timed, c.link.Wrote(last))
	clogged, sent, replied := c.link.Replies() > min(maxReplies, w.b.env.Budget.Page()), int64(c.link.Sent), int64(c.link.Replied)
	c.link.Sent, c.link.Replied = 0, 0
	var ready []*sharedsub.Member
	if attached {
		ready = c.refill()
	}
	behind := attached && c.link.Charged() > watchedOutput
	c.mu.Unlock()

	if behind || c.watch() != nil {
		c.ensureWatch().written += written
	}
	w.out.add(sent, sent+replied, int64(written))
	if timed != 0 {
		w.recordLatency(timed)
	}
	if c.repliesUnread && written > 0 && attached {
		c.lastInput = w.now.uptime // it cannot be heard, but it is reading
		c.nc.Wake()
	}
	c.repliesUnread = clogged
	for _, m := range ready {
		m.Resume()
	}
}

// refill runs with the client locked. It returns the memberships that can take messages again.
func (c *conn) refill() (ready []*sharedsub.Member) {
	cl, now := c.client, c.w.now.wall
	cl.session.SendPending(now)
	cl.session.Account()
	cl.CheckBacklog()
	if c.paused && c.replayPending && !cl.session.ReplayAwaitsDisk() { // its Flush may have been merged with this one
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

// reply queues a control packet, to leave once lsn is durable. The caller holds mu.
func (c *conn) reply(lsn store.LSN, packet []byte) {
	c.link.Hold(lsn)
	c.link.Reply(packet)
	c.nc.Wake()
}

// withReasonString adds a Reason String to a packet, unless that makes it too large for the client
// [MQTT-3.2.2-19], [MQTT-3.14.2-3].
func (c *conn) withReasonString(why string, encode func(mqtt.Properties) []byte) []byte {
	if why != "" {
		if packet := encode(mqtt.Properties{}.AddString(mqtt.ReasonString, why)); len(packet) <= int(c.link.MaxPacket) {
			return packet
		}
	}
	return encode(nil)
}

// replyWithReasonString is explain for packets other than CONNACK and DISCONNECT [MQTT-3.1.2-29].
func (c *conn) replyWithReasonString(why string, encode func(mqtt.Properties) []byte) []byte {
	if c.noProblemInfo {
		why = ""
	}
	return c.withReasonString(why, encode)
}
