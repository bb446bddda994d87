package broker

import (
	"fmt"
	"math"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A connection has one timer, which is set to the earliest of its deadlines. Input does not reset the timer, but only
// updates lastInput. When the timer fires, checkTimers acts on the deadlines that have passed and sets the timer again.

// OnTimer implements wheel.Owner.
func (c *conn) OnTimer() {
	c.timerDue.Store(true)
	c.nc.Wake()
}

// startTimeout replaces the connection's timeout, and starts it now. Depending on the phase, it bounds the wait for the
// CONNECT, the CONNACK, the next packet or the close. 0 means no timeout.
func (c *conn) startTimeout(timeout time.Duration) {
	c.lastInput, c.timeoutMs = c.w.now.uptime, uint32(timeout.Milliseconds())
	c.setTimer()
}

func (c *conn) timeout() time.Duration { return time.Duration(c.timeoutMs) * time.Millisecond }

// setTimer sets the timer to the connection's earliest deadline, or stops it if there is none.
func (c *conn) setTimer() {
	const never = time.Duration(math.MaxInt64)
	at := never
	if c.timeout() != 0 {
		at = c.lastInput + c.timeout()
	}
	if extra := c.extra; extra != nil {
		if other := min(extra.retryAt, extra.evictBy, c.expiresAt()); other != store.Never {
			at = min(at, c.w.now.uptimeAt(other))
		}
		if extra.watch != nil {
			at = min(at, c.w.now.uptimeAt(extra.watch.checkAt))
		}
	}
	if t := c.throttle; t != nil && t.resumeAt > c.w.now.uptime {
		at = min(at, t.resumeAt)
	}
	if at == never {
		c.w.b.wheel.Stop(c)
	} else {
		c.w.b.wheel.Set(c, at)
	}
}

func (c *conn) timedOut() bool { return c.timeout() != 0 && c.w.now.uptime >= c.lastInput+c.timeout() }

// checkTimers acts on the deadlines that have passed. It runs on the event loop after the timer has fired.
func (c *conn) checkTimers() {
	if c.timedOut() && c.phase <= open {
		c.nc.ReadNow() // input that a busy loop has not read yet must not cause a timeout
	}
	if c.expectsPackets() && (c.paused && !c.repliesUnread || c.awaitsReservation()) {
		c.lastInput = c.w.now.uptime // the broker has paused the input, so the client's silence does not count
	}
	switch {
	case c.phase == open && c.expiresAt() <= c.w.now.wall:
		c.fail(incident.CredentialsExpired, mqtt.MaximumConnectTime, "the credentials have expired")
	case !c.timedOut():
	case c.phase == authenticating:
		c.failConnectTimeout(fmt.Sprintf("no answer to an authentication challenge came within %v", c.timeout()))
	case c.phase == awaitingConnect:
		c.failConnectTimeout(c.explainMissingConnect())
	case c.phase == connecting:
		c.refuseConnect(incident.ConnectRefused, mqtt.ServerUnavailable,
			fmt.Sprintf("the disk, or the client's last connection, held up the CONNECT for %v", c.timeout()))
	case c.phase == open: // [MQTT-3.1.2-22]
		c.fail(incident.KeepAliveTimeout, mqtt.KeepAliveTimeout,
			fmt.Sprintf("nothing came for %v, 1.5 times the keep alive", c.timeout()))
	default:
		c.close()
		return
	}
	if watch := c.watch(); watch != nil && watch.checkAt <= c.w.now.wall {
		c.nc.ReadNow()
		if c.watch() == watch {
			c.checkProgress(watch)
		}
	}
	if c.phase == open && c.readExtra().retryAt <= c.w.now.wall {
		c.mu.Lock()
		c.extra.retryAt = c.client.session.Retry(c.w.now.wall)
		c.mu.Unlock()
	}
	c.setTimer()
}

func (c *conn) failConnectTimeout(why string) {
	c.report(incident.ConnectTimeout, why)
	c.end(willDiscarded, why)
}
