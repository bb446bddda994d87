package broker

import (
	"fmt"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

// rateLimiter holds something to a rate, with a second's worth to spare. It is the time up to which the
// allowance has been used. One take may overdraw it, so any amount can pass.
type rateLimiter time.Duration

const fullAllowance = rateLimiter(-time.Second)

func (p rateLimiter) readyAt() time.Duration { return time.Duration(p) + 1 }

func (p *rateLimiter) take(now time.Duration, amount, perSecond int64) {
	*p = max(*p, rateLimiter(now)+fullAllowance) + rateLimiter((amount*int64(time.Second)+perSecond-1)/perSecond)
}

// throttle holds a connection to its listener's rates by not reading from it.
type throttle struct {
	messages, bytes rateLimiter
	resumeAt        time.Duration
	quietUntil      time.Duration
}

func (l *Listener) newThrottle() *throttle {
	if l.MessageRate == 0 && l.ByteRate == 0 {
		return nil
	}
	return &throttle{messages: fullAllowance, bytes: fullAllowance}
}

// exemptFromRates reports whether a packet is outside the rates. It would be wrong to hold up a plain
// acknowledgement or ping, and what is never held must not run up a debt.
func exemptFromRates(h mqtt.Header) bool {
	const plainAck = 6 // with a reason code and no properties
	return h.Type == mqtt.DISCONNECT || h.Size <= plainAck && h.Type != mqtt.PUBLISH && h.Type != mqtt.AUTH
}

// chargeRates counts a packet that has been handled.
func (c *conn) chargeRates(h mqtt.Header) {
	t, l, now := c.throttle, c.listener, c.w.now.uptime
	if l.MessageRate > 0 && h.Type == mqtt.PUBLISH {
		t.messages.take(now, 1, l.MessageRate)
	}
	if l.ByteRate > 0 && !exemptFromRates(h) {
		t.bytes.take(now, int64(h.Size), l.ByteRate)
	}
}

// throttled reports whether the next packet must wait, and sets the timer if so. The last input of
// an evicted connection never does, since it would be lost.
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
