package broker

import (
	"fmt"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

// rateLimiter is a token bucket that holds one second's allowance. Its value is the uptime up to which the allowance
// has been used. A single take may exceed the allowance, so that an amount of any size can pass; later ones then wait
// longer.
type rateLimiter time.Duration

// fullAllowance is the value of a rateLimiter that has not been used.
const fullAllowance = rateLimiter(-time.Second)

// readyAt returns the uptime from which the limiter allows the next take.
func (r rateLimiter) readyAt() time.Duration { return time.Duration(r) + 1 }

// take uses up an amount, at a rate of perSecond.
func (r *rateLimiter) take(now time.Duration, amount, perSecond int64) {
	*r = max(*r, rateLimiter(now)+fullAllowance) + rateLimiter((amount*int64(time.Second)+perSecond-1)/perSecond)
}

// throttle enforces the listener's message and byte rates for one connection, by pausing its input.
type throttle struct {
	messages, bytes rateLimiter
	resumeAt        time.Duration // the uptime at which the paused input may go on
	quietUntil      time.Duration // the uptime before which throttling is not reported again
}

// newThrottle returns nil if the listener limits neither rate.
func (l *Listener) newThrottle() *throttle {
	if l.MessageRate == 0 && l.ByteRate == 0 {
		return nil
	}
	return &throttle{messages: fullAllowance, bytes: fullAllowance}
}

// exemptFromRates reports whether a packet is neither delayed by the rates nor counted against them. That goes for a
// DISCONNECT, a ping and an acknowledgement without properties. They are not counted because a packet that is never
// delayed could use up the allowance without limit.
func exemptFromRates(h mqtt.Header) bool {
	const plainAck = 6 // the size of an acknowledgement with a reason code and no properties
	return h.Type == mqtt.DISCONNECT || h.Size <= plainAck && h.Type != mqtt.PUBLISH && h.Type != mqtt.AUTH
}

// chargeRates counts a packet that has been handled against the rates.
func (c *conn) chargeRates(h mqtt.Header) {
	t, l, now := c.throttle, c.listener, c.w.now.uptime
	if l.MessageRate > 0 && h.Type == mqtt.PUBLISH {
		t.messages.take(now, 1, l.MessageRate)
	}
	if l.ByteRate > 0 && !exemptFromRates(h) {
		t.bytes.take(now, int64(h.Size), l.ByteRate)
	}
}

// throttled reports whether the rates make the next packet wait, and sets the timer if so. An evicted connection is not
// throttled, because its remaining input would be lost.
func (c *conn) throttled(next mqtt.Header) bool {
	t, now := c.throttle, c.w.now.uptime
	at := t.bytes.readyAt()
	if next.Type == mqtt.PUBLISH {
		at = max(at, t.messages.readyAt())
	}
	if at <= now || c.phase != open || exemptFromRates(next) || c.eviction.Load() != 0 {
		return false
	}
	if at != t.resumeAt {
		t.resumeAt = at
		c.setTimer()
		c.reportThrottle(at == t.bytes.readyAt())
	}
	return true
}

func (c *conn) reportThrottle(forBytes bool) {
	b, t, now := c.w.b, c.throttle, c.w.now.uptime
	report := now >= t.quietUntil
	if !report && !b.tracing() {
		return
	}
	why := fmt.Sprintf("a client may send %d messages a second", c.listener.MessageRate)
	if forBytes {
		why = fmt.Sprintf("a client may send %d bytes a second", c.listener.ByteRate)
	}
	b.traces.Client(c.client.id, adminapi.TraceEvent{Step: adminapi.StepThrottled, Detail: why})
	if report {
		t.quietUntil = now + incident.MuteTime
		c.report(incident.Throttled, why)
	}
}
