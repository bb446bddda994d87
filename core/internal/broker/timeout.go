package broker

import (
	"fmt"
	"math"
	"time"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A connection has one timer. Input only notes the time; the timer looks at that when it
// fires, and sets itself again.

// OnTimer implements wheel.Owner.
func (c *conn) OnTimer() {
	c.timerDue.Store(true)
	c.nc.Wake()
}

// expect starts a new wait: for the CONNECT, for any packet, or for the close.
func (c *conn) expect(patience time.Duration) {
	c.heard, c.patienceMs = c.w.now.uptime, uint32(patience.Milliseconds())
	c.setTimer()
}

func (c *conn) patience() time.Duration { return time.Duration(c.patienceMs) * time.Millisecond }

func (c *conn) setTimer() {
	const never = time.Duration(math.MaxInt64)
	at := never
	if c.patience() != 0 {
		at = c.heard + c.patience()
	}
	if a := c.rest; a != nil {
		if other := min(a.retryAt, a.leaveBy, c.expiresAt()); other != store.Never {
			at = min(at, c.w.now.uptimeAt(other))
		}
		if a.holding != nil {
			at = min(at, c.w.now.uptimeAt(a.holding.checkAt))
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

func (c *conn) overdue() bool { return c.patience() != 0 && c.w.now.uptime >= c.heard+c.patience() }

func (c *conn) checkTimers() {
	if c.overdue() && c.phase <= open {
		c.nc.ReadNow() // a busy loop does not count
	}
	if c.listening() && (c.parked && !c.clogged || c.awaitsTicket()) {
		c.heard = c.w.now.uptime // nor does our own pause
	}
	switch {
	case c.phase == open && c.expiresAt() <= c.w.now.wall:
		c.fail(credentialsExpired, mqtt.MaximumConnectTime, "the credentials have expired")
	case !c.overdue():
	case c.phase == authenticating:
		c.abandon(fmt.Sprintf("no answer to an authentication challenge came within %v", c.patience()))
	case c.phase == greeting && c.listener.Costly && len(c.in.bytes()) == 0:
		c.abandon(fmt.Sprintf("the TLS handshake, with its wait for a turn, and a CONNECT took more than %v", c.patience()))
	case c.phase == greeting:
		c.abandon(fmt.Sprintf("no complete CONNECT came within %v", c.patience()))
	case c.phase == connecting:
		c.refuse(connectRefused, mqtt.ServerUnavailable, fmt.Sprintf("the disk, or the client's last connection, held up the CONNECT for %v", c.patience()))
	case c.phase == open: // [MQTT-3.1.2-22]
		c.fail(keepAliveTimeout, mqtt.KeepAliveTimeout, fmt.Sprintf("nothing came for %v, 1.5 times the keep alive", c.patience()))
	default:
		c.close()
		return
	}
	if h := c.holding(); h != nil && h.checkAt <= c.w.now.wall {
		if c.nc.ReadNow(); c.holding() == h {
			c.checkProgress(h)
		}
	}
	if c.phase == open && c.aside().retryAt <= c.w.now.wall {
		c.mu.Lock()
		c.rest.retryAt = c.client.session.Retry(c.w.now.wall)
		c.mu.Unlock()
	}
	c.setTimer()
}

func (c *conn) abandon(why string) {
	c.report(connectTimeout, why)
	c.end(willDiscarded, why)
}
